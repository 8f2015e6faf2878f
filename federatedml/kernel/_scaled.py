"""Floats with the scales that map them to and from plaintext integers.

A cipher that is handed these, and not the integers, can round and encrypt in one pass.
"""

from typing import NamedTuple

import numpy as np

from federatedml.kernel._dispatch import loops
from federatedml.kernel.reference.dense import signed_lane
from federatedml.kernel.reference.masks import ROW, Array, Masks


class Source(NamedTuple):
    values: Array
    ends: Array
    scales: Array
    dither: Masks

    def integers(self, bits: int) -> Array:
        out = np.empty(len(self.values), signed_lane(bits))
        loops(self.values, out).quantize(*self, out)
        return out


class Target(NamedTuple):
    ends: Array
    steps: Array
    out: Array

    def write(self, integers: Array) -> None:
        loops(integers, self.out).dequantize(integers, *self)


class RowSums(NamedTuple):
    """What a tag needs of a plaintext: each row's inner products with `weights`, if there are any."""

    weights: Array | None
    sums: Array

    @classmethod
    def blank(cls, weights: Array | None, width: int) -> "RowSums":
        return cls(weights, np.empty((-(-width // ROW), 0 if weights is None else len(weights)), np.int64))

    def fill(self, integers: Array) -> None:
        if self.weights is not None:
            loops(integers).row_sums(integers, *self)
