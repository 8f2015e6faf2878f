"""What the roles ask of a model, whatever library it is written in."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from federatedml.encoding import Arrays, Tensor
from federatedml.framework.client._pooling import OwnMetric, Tally
from federatedml.framework.job import Plan
from federatedml.kernel import Array


@dataclass(frozen=True)
class TrainerHooks:
    """What the trainer can do with its rows, beside training on them, when the protocol asks."""

    validate: Callable[[], Tally] | None = None  # if it has validation rows
    validate_every: int = 1  # rounds
    fit: Callable[[Callable[[Array], Array]], None] | None = None  # it is given a way to sum over all clients
    own_metrics: Mapping[str, OwnMetric] = field(default_factory=dict)
    # Under `privacy`. It is given the number of all sites' rows, and returns the noise that this site needs.
    begin_privately: Callable[[Plan, float], float] | None = None


class Model(Protocol):
    """A model's tensors, by name and kind, as flat numbers and as bytes."""

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All but the site's own."""

    def names(self, *kinds: str) -> set[str]: ...

    def byte_size(self, names: Collection[str]) -> int: ...

    def dump(self, names: Collection[str]) -> Iterator[Array]:
        """The exact bytes of these tensors, a little at a time."""

    def load(self, names: Collection[str], read: Callable[[int], Array]) -> None:
        """The reverse. It asks `read` for as many bytes at a time as `dump` gives."""

    def read(self, flat: Array, less: Array | None = None) -> None:
        """Copy the trained tensors into `flat`, in the order of their `Layout`, and subtract `less` on the way."""

    def write(self, flat: Array) -> None:
        """The reverse. Where a tensor's type is coarser, round `flat` to what the model now holds."""

    def read_buffers(self) -> dict[str, Array]:
        """Copies, in the shapes that the buffers have now."""

    def write_buffers(self, buffers: Arrays) -> None:
        """The reverse, which rounds as `write` does."""

    def digests(self, kinds: Collection[str], names: Collection[str] | None = None) -> dict[str, bytes]:
        """A hash of each entry of these kinds. Entries that have appeared since set-up are one, of the kind "late"."""
