"""What the roles ask of a model, whatever library it is written in."""

from collections.abc import Callable, Collection, Iterator
from typing import Protocol

from federatedml.encoding import Arrays, Tensor
from federatedml.kernel import Array


class Model(Protocol):
    @property
    def tensors(self) -> tuple[Tensor, ...]: ...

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
