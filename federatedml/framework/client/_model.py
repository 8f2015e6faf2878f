"""What the roles ask of a model, whatever library it is written in."""

from typing import Protocol

from federatedml.encoding import Tensor
from federatedml.kernel import Array


class Model(Protocol):
    @property
    def tensors(self) -> tuple[Tensor, ...]: ...

    def dump(self) -> Array:
        """The exact bytes of every tensor, frozen ones too."""

    def load(self, data: Array) -> None: ...

    def read(self, flat: Array) -> None:
        """Copy the tensors that are averaged into `flat`, in the order of their `Layout`."""

    def write(self, flat: Array) -> None:
        """The reverse. Where a tensor's type is coarser, round `flat` to what the model now holds."""
