"""The paper's clipping: a threshold for each tensor, fitted to the last global update."""

import functools
import math

import numpy as np

from federatedml.encoding._format import Format, Memory, Stage, Sums, Update
from federatedml.encoding._layout import Layout
from federatedml.kernel import Array

_SMALLEST = 2.0**-72  # keeps scales finite in float32


class Aciq(Stage):
    def __init__(self, inner: Format, bits: int) -> None:
        super().__init__(inner)
        self._bits = bits

    def opens(self, round_index: int) -> bool:
        """The rule needs a global update to fit to, and round 1 has none."""
        return round_index == 1

    def first_memory(self) -> Memory:
        return self.inner.first_memory() | Memory({"thresholds": np.zeros(len(self.layout.tensors))})

    def average(self, update: Update, memory: Memory, sums: Sums) -> Memory:
        update.measure()
        if not self.opens(sums.round_index):
            thresholds = memory.shared["thresholds"]
            update.clipped = clip(self.layout, update.values, thresholds, update.held_back)
            update.ranges = thresholds[self.layout.owners]
        changes = self.inner.average(update, memory, sums)
        return changes | Memory({"thresholds": fit(self.layout, update.values, self._bits)})


@functools.cache
def sigmas(bits: int) -> float:
    """The threshold, in deviations, at which a Gaussian loses least to clipping and rounding."""

    def error(alpha: float) -> float:
        density = math.exp(-(alpha**2) / 2) * math.sqrt(2 / math.pi)
        clipping = (alpha**2 + 1) * math.erfc(alpha / math.sqrt(2)) - alpha * density
        return float(clipping + alpha**2 / (3 * 4**bits))

    return min((hundredths / 100 for hundredths in range(100, 1000)), key=error)


def fit(layout: Layout, mean: Array, bits: int) -> Array:
    """A tensor that stood still borrows the widest threshold, or it could never move again."""
    spread = np.sqrt([np.square(mean[part], dtype=np.float64).mean() for part in layout.slices])
    thresholds = sigmas(bits) * spread
    widest = max(thresholds.max(), _SMALLEST) if spread.any() else 1.0
    return np.where(thresholds > _SMALLEST, thresholds, widest)


def clip(layout: Layout, update: Array, thresholds: Array, residual: Array) -> float:
    """Move what exceeds the thresholds to `residual`, and return the share of values clipped."""
    clipped = 0
    for part, threshold in zip(layout.slices, thresholds, strict=True):
        kept = update[part].clip(-threshold, threshold)
        clipped += np.count_nonzero(kept != update[part])
        residual[part] += update[part] - kept
        update[part] = kept
    return clipped / layout.size
