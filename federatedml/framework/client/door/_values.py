"""What goes through the door, and what comes back."""

import enum
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Generic, TypeVar

from federatedml.encoding import Codec, Totals, Update
from federatedml.kernel import Array, Places
from federatedml.secureprotol.span import Masking

T = TypeVar("T", bound=Sized, covariant=True)


class Origin(enum.Enum):
    """Where values come from. Differential privacy covers the first two."""

    PUBLIC = "what all clients hold alike, or a site's number of rows"
    NOISY = "gradients with their noise, and whatever follows from those alone"
    ROWS = "a site's rows, with no noise"


@dataclass(frozen=True)
class Values(Generic[T]):
    """Something to be summed. The door takes nothing without its origin."""

    origin: Origin
    content: T


@dataclass(frozen=True)
class Sum:
    """A total that has been verified, and is in the transcript."""

    totals: Totals  # of the statistics, by name
    exact: Array
    integers: Array
    doubles: Array
    participants: tuple[int, ...]
    masking: Masking  # of the update
    positions: Mapping[int, Places] | None  # which each participant sends in a sparse round
    sent_at: float  # when this client's part had left, on the link's own clock


@dataclass(frozen=True)
class Vector:
    """An update, to be quantized and summed piece by piece. The mean takes the place of its values."""

    update: Update
    codec: Codec
    share: float  # of the participants in all clients' weight
    agreed: Sum | None  # the sum of ranges that came before it, with its masking and positions

    def __len__(self) -> int:
        return len(self.update.values)
