"""From a program's arrays, tensors and weights to what can be summed, and back."""

import numbers
from collections.abc import Iterator, Sequence, ValuesView
from typing import Any

import numpy as np
import torch

from federatedml.errors import DataError
from federatedml.kernel import Array

_ONE = np.ndarray, np.generic, torch.Tensor, numbers.Number
_SEVERAL = list, tuple, Iterator, ValuesView, torch.nn.ParameterList
_LIGHTEST, _HEAVIEST = 1e-9, 1e15  # weights whose sum is kept to far more than float32's precision


class Arrays:
    """A list of arrays and tensors, or just one. Its `values` are NumPy's float32, float64 or int64."""

    def __init__(self, given: Any) -> None:
        self._is_one = isinstance(given, _ONE)
        if not self._is_one and not isinstance(given, _SEVERAL):
            raise DataError(f"secure_aggregate takes a list of arrays or tensors, and not a {type(given).__name__}")
        self._given = [given] if self._is_one else list(given)
        self.values = [_widened(index, _as_numpy(index, one)) for index, one in enumerate(self._given)]

    def like(self, results: Sequence[Array]) -> Any:
        made = [
            torch.from_numpy(result).to(one.device) if isinstance(one, torch.Tensor) else result
            for one, result in zip(self._given, results, strict=True)
        ]
        return made[0] if self._is_one else made


def weight_of(weight: Any) -> float | None:
    if weight is None:
        return None
    number = weight.item() if isinstance(weight, np.ndarray | torch.Tensor) and not weight.ndim else weight
    if not isinstance(number, numbers.Real) or not (number == 0 or _LIGHTEST <= float(number) <= _HEAVIEST):
        raise DataError(f"weight takes 0, or one number from {_LIGHTEST:g} to {_HEAVIEST:g}")
    return float(number)


def _as_numpy(index: int, one: Any) -> Array:
    if isinstance(one, torch.Tensor):
        is_coarse = one.is_floating_point() and one.dtype != torch.float64
        return (one.float() if is_coarse else one).detach().to_dense().numpy(force=True)
    if not isinstance(one, _ONE) or isinstance(one, np.ma.MaskedArray):  # a mask, or a table's labels, would be lost
        raise DataError(f"array {index} is a {type(one).__name__}: pass a plain NumPy array or a torch tensor")
    return np.asarray(one)


def _widened(index: int, array: Array) -> Array:
    """To a type that holds a sum: small integers would wrap, and halves would lose what float32 keeps."""
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind == "f" and size <= 8:
        return array.astype(np.float64 if size == 8 else np.float32, copy=False)
    if kind not in "biu":
        raise DataError(f"array {index} has the type {array.dtype}: pass integers, or floats of up to 64 bits")
    if kind == "u" and int(array.max(initial=0)) >= 2**63:
        raise DataError(f"array {index} holds an integer that is too large for int64: pass it as float64")
    return array.astype(np.int64, copy=False)
