"""Floats of any size as fixed-point numbers, in digits small enough for any cipher to add."""

import numpy as np
from numpy.typing import ArrayLike

from federatedml.errors import DataError
from federatedml.kernel import Array, signed_lane

LARGEST = 2.0**60  # of a figure that all clients may add without a weight
FIGURES = range(-72, 72)  # the powers of two that a figure spans
FLOAT32 = range(-158, 130)  # all of float32's, with room below for a weight


class WideCode:
    """A digit has `bits` bits, its sign among them. The sum of all clients' digits then just fits the modulus.

    A cipher adds digits without carrying, which would show more than the total. So a client adds a random
    `share` of zero to each number first, and what is carried out of the last digit is dropped.
    """

    def __init__(self, bits: int, modulus_bits: int, powers: range = FIGURES) -> None:
        self._unit, self._limit = 2.0**powers.start, 2.0 ** (powers.stop - 2)
        self._lane = signed_lane(modulus_bits)
        self.bits, self.digits = bits, -(-len(powers) // bits)

    def encode(self, values: ArrayLike, share: Array | None = None) -> Array:
        """Magnitudes round up, so that a sum of bounds is a bound, and a sum of positive values is positive."""
        floats = np.asarray(values, np.float64).ravel()
        if not (np.abs(floats) < self._limit).all():
            raise DataError("the loss is NaN or too large: training diverged, so lower the learning rate")
        whole = np.copysign(np.ceil(np.abs(floats) / self._unit), floats)
        from_place = np.floor(np.ldexp(whole[:, None], -self.bits * np.arange(self.digits + 1, dtype=np.int32)))
        digits = (from_place[:, :-1] - from_place[:, 1:] * 2.0**self.bits).astype(np.int64).ravel()
        return self._carried(digits if share is None else digits + share).astype(self._lane).ravel()

    def decode(self, digits: Array) -> Array:
        total = np.zeros(len(digits) // self.digits)
        for place in self._carried(digits).T[::-1]:
            total = total * 2.0**self.bits + place
        return total * self._unit

    def _carried(self, digits: Array) -> Array:
        """A row for each number, in the only digits that it has."""
        rows, half = digits.astype(np.int64).reshape(-1, self.digits), 1 << (self.bits - 1)
        rows += half
        for place in range(1, self.digits):
            rows[:, place] += rows[:, place - 1] >> self.bits
        return np.asarray((rows & (2 * half - 1)) - half)
