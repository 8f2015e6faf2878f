"""Floats of any size as fixed-point numbers, in digits small enough for any cipher to add."""

import numpy as np
from numpy.typing import ArrayLike

from federatedml.errors import DataError
from federatedml.kernel import Array, signed_lane

LARGEST = 2.0**70  # of a figure
FIGURES = range(-72, 72)  # the powers of two that a figure spans
FLOAT32 = range(-158, 130)  # all of float32's, with room below for a weight


class WideCode:
    """A digit has `bits` bits, its sign among them. The sum of all clients' digits then just fits the modulus."""

    def __init__(self, bits: int, modulus_bits: int, powers: range = FIGURES) -> None:
        self._base, self._unit, self._limit = 2.0**bits, 2.0**powers.start, 2.0 ** (powers.stop - 2)
        self._lane = signed_lane(modulus_bits)
        self.digits = -(-len(powers) // bits)

    def encode(self, values: ArrayLike) -> Array:
        """Magnitudes round up, so that a sum of bounds is a bound, and a sum of positive values is positive."""
        floats = np.asarray(values, np.float64).ravel()
        if not (np.abs(floats) < self._limit).all():
            raise DataError("the loss is NaN or too large: training diverged, so lower the learning rate")
        rest = np.copysign(np.ceil(np.abs(floats) / self._unit), floats)
        digits = np.empty((len(floats), self.digits), self._lane)
        for place in range(self.digits):
            higher = np.floor(rest / self._base)
            digit = rest - higher * self._base
            carry = digit >= self._base / 2
            digits[:, place] = digit - carry * self._base
            rest = higher + carry
        return digits.ravel()

    def decode(self, digits: Array) -> Array:
        total = np.zeros(len(digits) // self.digits)
        for place in digits.reshape(-1, self.digits).T[::-1]:
            total = total * self._base + place
        return total * self._unit
