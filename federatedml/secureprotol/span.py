"""What a ciphertext covers: a purpose, a round, a range of coordinates and who sent which."""

import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from federatedml.kernel import Array, flagged

MAX_CLIENTS = 1024
MAX_ROUND = 2**32 - 1
MAX_LENGTH = 2**36
MAX_UPLOADS = 32  # in one round


class Stream(enum.IntEnum):
    """Each purpose has masks of its own, and so has each further upload in a round."""

    UPDATE = 0
    RANGES = 1
    LOSS = 2
    SAMPLES = 3
    CLOSING = 4
    EXACT = 5
    VALIDATION = 6

    def of_upload(self, upload: int) -> int:
        return self + 8 * upload


def purpose(stream: int) -> int:
    """The `Stream` that `of_upload` was called on."""
    return stream % 8


class Masking(enum.IntEnum):
    NONE = 0
    SINGLE = 1
    DOUBLE = 2


@dataclass(frozen=True, eq=False)
class Span:
    stream: int
    round_index: int
    start: int
    width: int
    masking: Masking = Masking.DOUBLE
    # In a sparse round, each sender's coordinates: sorted, and counted from `start`.
    positions: Mapping[int, Array] | None = None

    @cached_property
    def covered(self) -> Array | None:
        """The coordinates that anyone sent, or None for all. A ciphertext holds one value for each."""
        if self.positions is None:
            return None
        if len(self.positions) == 1:
            return next(iter(self.positions.values()))
        sent = np.zeros(self.width, bool)
        for positions in self.positions.values():
            sent[positions] = True
        return flagged(sent)

    @property
    def length(self) -> int:
        return self.width if self.covered is None else len(self.covered)

    def sender_counts(self, senders: int) -> Array:
        """How many of these clients sent each value."""
        if self.positions is None:
            return np.array([senders.bit_count()])
        return np.bincount(np.concatenate(list(self.positions.values())), minlength=self.width)[self.covered]

    def spread(self, values: Array) -> Array:
        """A value for every coordinate, with zero where nobody sent one."""
        if self.covered is None:
            return values
        dense = np.zeros(self.width, values.dtype)
        dense[self.covered] = values
        return dense


def bitmap(clients: Iterable[int]) -> int:
    """A set of clients as an integer, in which bit j stands for client j."""
    return sum(1 << client for client in set(clients))


@lru_cache(64)
def members(clients: int) -> tuple[int, ...]:
    found = []
    while clients:
        lowest = clients & -clients
        found.append(lowest.bit_length() - 1)
        clients ^= lowest
    return tuple(found)
