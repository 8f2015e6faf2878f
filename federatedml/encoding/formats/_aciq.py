"""The paper's clipping: a threshold for each tensor, fitted to the last round.

The paper fits it to the global update. That shrinks to nothing where sites pull in different
directions, and their own updates do not. So we fit it to the mean spread of those.
"""

import functools
import math

import numpy as np

from federatedml.encoding.format import Format, FormatState, Stage, Sums, Update
from federatedml.encoding.layout import Layout
from federatedml.kernel import Array
from federatedml.secureprotol.prf import Secret, keystream

_SMALLEST = 2.0**-72  # keeps scales finite in float32


class Aciq(Stage):
    """Clips each tensor's values to a threshold that all clients share, so that no ranges need to be agreed."""

    def __init__(self, inner: Format, bits: int, first_round: int) -> None:
        super().__init__(inner)
        self._bits, self._first_round = bits, first_round

    def opens(self, round_index: int) -> bool:
        """A run may begin with no thresholds, and then its first round agrees on ranges."""
        return round_index == self._first_round

    def first_state(self) -> FormatState:
        return self.inner.first_state() | FormatState({"thresholds": np.zeros(len(self.layout.tensors))})

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        update.measure()
        update.statistics["spread"] = spread_of(self.layout, update.values)
        if (thresholds := kept.shared["thresholds"]).any():
            key = sums.private_key("clipping", update)
            update.counts["clipped"] = clip(self.layout, update.values, thresholds, update.held_back, key)
            update.ranges = thresholds[self.layout.owners]
        changes = self.inner.average(update, kept, sums)
        return changes | FormatState({"thresholds": fit(np.asarray(update.statistics["spread"]), self._bits)})


@functools.cache
def sigmas(bits: int) -> float:
    """The threshold, in deviations, at which a Gaussian loses least to clipping and rounding."""

    def error(alpha: float) -> float:
        density = math.exp(-(alpha**2) / 2) * math.sqrt(2 / math.pi)
        clipping = (alpha**2 + 1) * math.erfc(alpha / math.sqrt(2)) - alpha * density
        return float(clipping + alpha**2 / (3 * 4**bits))

    return min((hundredths / 100 for hundredths in range(100, 1000)), key=error)


def spread_of(layout: Layout, update: Array) -> Array:
    """Each tensor's root mean square, over the values that are not zero, since zeros are never clipped."""
    parts = (update[part] for part in layout.slices)
    return np.sqrt([np.square(part, dtype=np.float64).sum() / max(1, np.count_nonzero(part)) for part in parts])


def fit(spread: Array, bits: int) -> Array:
    """A tensor that stood still borrows the widest threshold, or it could never move again."""
    thresholds = sigmas(bits) * spread
    widest = max(thresholds.max(), _SMALLEST) if spread.any() else 1.0
    return np.where(thresholds > _SMALLEST, thresholds, widest)


def clip(layout: Layout, update: Array, thresholds: Array, residual: Array, key: bytes) -> int:
    """Cut each value beyond its threshold to a random share of that, and move the rest to `residual`. Counts them.

    Any client can make a threshold tiny. Values that were cut to exactly that would spell out each client's sign.
    """
    clipped = 0
    for part, threshold in zip(layout.slices, thresholds, strict=True):
        kept = update[part].clip(-threshold, threshold)
        count = np.count_nonzero(is_clipped := kept != update[part])
        if count:
            kept[is_clipped] *= keystream(Secret(key).derive("tensor", part.start), count, np.dtype("<u4")) * 2.0**-32
        clipped += count
        residual[part] += update[part] - kept
        update[part] = kept
    return clipped
