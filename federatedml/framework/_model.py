"""What the roles ask of a model, whatever library it is written in."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from federatedml.encoding._layout import Layout, Tensor
from federatedml.secureprotol._reference import Array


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


class FlatModel:
    """The simplest `Model`: one NumPy vector."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self.tensors = tuple(tensors)
        layout = Layout(self.tensors)
        self.weights: Array = np.zeros(layout.size, layout.dtype)

    def dump(self) -> Array:
        return self.weights.view(np.uint8)

    def load(self, data: Array) -> None:
        self.weights[:] = data.view(self.weights.dtype)

    def read(self, flat: Array) -> None:
        flat[:] = self.weights

    def write(self, flat: Array) -> None:
        self.weights[:] = flat
