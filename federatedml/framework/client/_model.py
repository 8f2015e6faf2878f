"""What the roles ask of a model, whatever library it is written in."""

from collections.abc import Collection
from typing import Protocol

from federatedml.encoding import Arrays, Tensor
from federatedml.kernel import Array


class Model(Protocol):
    @property
    def tensors(self) -> tuple[Tensor, ...]: ...

    def dump(self) -> Array:
        """The exact bytes of every tensor, frozen ones too."""

    def load(self, data: Array) -> None: ...

    def read(self, flat: Array) -> None:
        """Copy the trained tensors into `flat`, in the order of their `Layout`."""

    def write(self, flat: Array) -> None:
        """The reverse. Where a tensor's type is coarser, round `flat` to what the model now holds."""

    def read_buffers(self) -> dict[str, Array]:
        """Copies, in the shapes that the buffers have now."""

    def write_buffers(self, buffers: Arrays) -> None:
        """The reverse, which rounds as `write` does."""

    def digests(self, kinds: Collection[str]) -> dict[str, bytes]:
        """A hash of each entry of these kinds. Entries that have appeared since set-up are one, of the kind "late"."""
