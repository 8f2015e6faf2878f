"""Floats of any size as fixed-point numbers, in digits small enough for any cipher to add."""

import numpy as np
from numpy.typing import ArrayLike

from federatedml.errors import TrainingDataError
from federatedml.kernel import Array, loops, signed_lane

LARGEST = 2.0**60  # of a statistic that all clients may add without a weight
STATISTICS = range(-72, 72)  # the powers of two that a statistic spans
FLOAT32 = range(-158, 130)  # all of float32's, with room below for a weight


class WideCode:
    """A digit has `bits` bits, its sign among them. The sum of all clients' digits then just fits the modulus.

    A cipher adds digits without carrying, which would show more than the total. So a client adds a random
    `share` of zero to each number first, and what is carried out of the last digit is dropped.
    """

    def __init__(self, bits: int, modulus_bits: int, powers: range = STATISTICS) -> None:
        self._unit, self._limit = 2.0**powers.start, 2.0 ** (powers.stop - 2)
        self._lane = signed_lane(modulus_bits)
        self.bits, self.digits = bits, -(-len(powers) // bits)

    def encode(self, values: ArrayLike, share: Array | None = None) -> Array:
        """Magnitudes round up, so that a sum of bounds is a bound, and a sum of positive values is positive."""
        floats = np.asarray(values, np.float64).ravel()
        digits = np.empty(len(floats) * self.digits, self._lane)
        if not loops(digits).split_digits(floats, self._unit, self._limit, share, self.bits, self.digits, digits):
            raise TrainingDataError("the loss is NaN or too large: training diverged, so lower the learning rate")
        return digits

    def decode(self, digits: Array) -> Array:
        total = np.empty(len(digits) // self.digits)
        loops(digits).join_digits(digits, self._unit, self.bits, self.digits, total)
        return total
