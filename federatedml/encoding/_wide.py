"""A few floats of any size as fixed-point numbers, in digits small enough for any cipher to add."""

import numpy as np
from numpy.typing import ArrayLike

from federatedml.errors import DataError
from federatedml.kernel import Array, signed_lane

_POINT = 72  # bits on each side
LARGEST = 2.0 ** (_POINT - 1)


class WideCode:
    def __init__(self, bits: int, modulus_bits: int) -> None:
        self._base = 2.0 ** (bits - 1)
        self._lane = signed_lane(modulus_bits)
        self.digits = -(-2 * _POINT // (bits - 1))
        self._units = np.ldexp(1.0, (bits - 1) * np.arange(self.digits + 1) - _POINT)

    def encode(self, values: ArrayLike) -> Array:
        """Magnitudes round up, so that a sum of bounds is a bound."""
        floats = np.asarray(values, np.float64).reshape(-1, 1)
        magnitudes = np.abs(floats)
        if not magnitudes.max() < LARGEST:
            raise DataError("the loss is NaN or too large: training diverged, so lower the learning rate")
        above = np.floor(np.ceil(magnitudes / self._units[0]) * self._units[0] / self._units)
        digits = above[:, :-1] - above[:, 1:] * self._base
        return np.asarray(np.copysign(digits, floats).astype(self._lane).ravel())

    def decode(self, digits: Array) -> Array:
        return np.asarray((digits.reshape(-1, self.digits) * self._units[:-1]).sum(axis=1))
