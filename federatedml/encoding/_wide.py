"""Floats of any size as fixed-point numbers, in digits small enough for any cipher to add."""

import numpy as np
from numpy.typing import ArrayLike

from federatedml.errors import DataError, TrainingDataError
from federatedml.kernel import Array, loops, signed_lane

LARGEST = 2.0**60  # of a statistic that all clients may add without a weight
STATISTICS = range(-72, 72)  # the powers of two that a statistic spans
FLOAT32 = range(-158, 130)  # all of float32's, with room below for a weight
_HEADROOM = 12  # bits for a sign, and for the sum of the most clients that a job can have
_LOWEST = -1074  # the power of two of float64's last bit


class WideCode:
    """A digit has `bits` bits, its sign among them. The sum of all clients' digits then just fits the modulus.

    A cipher adds digits without carrying, which would show more than the total. So a client adds a random
    `share` of zero to each number first, and what is carried out of the last digit is dropped.
    """

    def __init__(self, bits: int, modulus_bits: int, powers: range = STATISTICS) -> None:
        self._unit, self._limit = 2.0**powers.start, 2.0 ** min(powers.stop - 2, 1023)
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


class IntegerCode(WideCode):
    """For int64, whose values a float cannot hold."""

    def __init__(self, bits: int, modulus_bits: int) -> None:
        super().__init__(bits, modulus_bits, range(64 + _HEADROOM))

    def encode(self, values: ArrayLike, share: Array | None = None) -> Array:
        low = (whole := np.asarray(values, np.int64)) & 0xFFFFFFFF
        return super().encode(low, super().encode(whole - low, share).astype(np.int64))

    def decode(self, digits: Array) -> Array:
        places = np.arange(0, 64, self.bits)
        wrapped = (digits.reshape(-1, self.digits)[:, : len(places)].astype(np.int64) << places).sum(1)
        if (np.abs(super().decode(digits) - wrapped) > 2.0**62).any():
            raise DataError("a sum of integers is too large for int64: pass them as float64")
        return np.asarray(wrapped)


class Float64Code(WideCode):
    """For float64's whole range, which takes seven times the digits of float32's."""

    def __init__(self, bits: int, modulus_bits: int) -> None:
        super().__init__(bits, modulus_bits, range(1024 + _HEADROOM - _LOWEST))
        self._places = bits * np.arange(self.digits)

    def encode(self, values: ArrayLike, share: Array | None = None) -> Array:
        fractions, exponents = np.frexp(np.asarray(values, np.float64).reshape(-1, 1))
        mantissas, down = np.ldexp(np.abs(fractions), 53).astype(np.int64), self._places + _LOWEST + 53 - exponents
        own = (mantissas >> down.clip(0, 63) << (-down).clip(0, 63)) & (2**self.bits - 1)
        own = np.where(fractions < 0, -own, own).ravel()
        return super().encode(np.zeros(len(fractions)), own if share is None else own + share)

    def decode(self, digits: Array) -> Array:
        """A total that float64 cannot hold comes out as infinity."""
        rows = super().encode(np.zeros(len(digits) // self.digits), digits.astype(np.int64)).reshape(-1, self.digits)
        highest = (self._places * (rows != 0)).max(1)
        with np.errstate(over="ignore", under="ignore"):
            leading = np.ldexp(rows.astype(np.float64), self._places - highest[:, None]).sum(1)
            return np.asarray(np.ldexp(leading, highest + _LOWEST))


def fits_float32_code(values: Array) -> bool:
    """Whether it keeps each of these to float32's precision, and has room for their sum with other clients'."""
    sizes = np.abs(values)
    small = np.ldexp(sizes[(sizes < 2.0 ** (FLOAT32.start + 24)) & (sizes > 0)], -FLOAT32.start)
    return bool(sizes.max(initial=0) < 2.0 ** (FLOAT32.stop - _HEADROOM) and (small == np.rint(small)).all())
