"""One round's map from a weighted update to what is summed, and back (paper, section 5.2)."""

from typing import Protocol

import numpy as np

from federatedml.buffers import roomy
from federatedml.encoding.layout import Layout
from federatedml.kernel import Array, Masks, Source, Target, fitted, loops, signed_lane


def modulus_bits(bits: int, clients: int) -> int:
    """A sum needs ceil(log2(clients)) bits of headroom."""
    return bits + (clients - 1).bit_length()


class Codec(Protocol):
    """Turns floats into what a cipher adds, and their sum back into a mean."""

    def encode(self, update: Array, start: int) -> Array:
        """Weight and encode the coordinates from `start`, a multiple of ROW."""

    def decode(self, total: Array, start: int, share: float, out: Array) -> None:
        """Write the mean of clients who together have this share of the weight."""

    def source(self, update: Array, start: int) -> Source | Array:
        """`encode`, left for the cipher to do as it goes, if that can be."""

    def target(self, start: int, share: float, out: Array) -> Target | None:
        """`decode` likewise."""


class Quantizer:
    """Stochastic rounding onto a grid that is symmetric about zero, so zero stays exact.

    `ranges` bounds, for each segment, the sum of the clients' weighted magnitudes. It is mapped
    onto the whole modulus, less a step of rounding for each client, so no sum of any subset wraps.

    Each value has a dither of its own, from a `key` that only this client knows. Any client can make a range huge.
    If it knew the dither, or where that repeats, it could then tell whose values rounded up.
    """

    def __init__(self, layout: Layout, ranges: Array, weight: float, bits: int, clients: int, key: bytes) -> None:
        self._layout, self._key = layout, key
        self._bits = width = modulus_bits(bits, clients)
        levels = (2 ** (width - 1) - 1 - clients) * (1 - 2**-20)  # with room for float error
        self._steps, self._scales = np.empty(len(ranges)), np.empty(len(ranges), layout.dtype)
        loops(self._scales).grid(np.ascontiguousarray(ranges, np.float64), levels, weight, self._steps, self._scales)

    def encode(self, update: Array, start: int) -> Array:
        return self.source(update, start).integers(self._bits)

    def decode(self, total: Array, start: int, share: float, out: Array) -> None:
        self.target(start, share, out).write(total)

    def source(self, update: Array, start: int) -> Source:
        touched, ends = self._layout.segments(start, len(update))
        dither = fitted(Masks(self._key, 1, start // 2), 32, (len(update) + 1) // 2)  # a word for every two values
        return Source(update, ends, self._scales[touched], dither)

    def target(self, start: int, share: float, out: Array) -> Target:
        touched, ends = self._layout.segments(start, len(out))
        return Target(ends, (self._steps[touched] / share).astype(out.dtype), out)


class Unquantized:
    """The control scheme's codec: float32 as it is."""

    def __init__(self, weight: float) -> None:
        self._weight = weight

    def encode(self, update: Array, start: int) -> Array:
        return np.asarray(np.multiply(update, self._weight, out=roomy(4 * len(update)).view("<f4")))

    def decode(self, total: Array, start: int, share: float, out: Array) -> None:
        np.divide(total, share, out=out)

    source = encode

    def target(self, start: int, share: float, out: Array) -> None:
        return None


class Integers:
    """For values that are whole already, and whose plain sum is wanted."""

    def __init__(self, modulus_bits: int) -> None:
        self._lane = signed_lane(modulus_bits)

    def encode(self, update: Array, start: int) -> Array:
        return update.astype(self._lane)

    def decode(self, total: Array, start: int, share: float, out: Array) -> None:
        out[:] = total

    source = encode

    def target(self, start: int, share: float, out: Array) -> None:
        return None
