"""Per-layer top-s% selection, and the secret order that hides it (paper, Algorithm 1)."""

import math

import numpy as np

from federatedml.encoding._layout import Layout
from federatedml.kernel import Array, loops
from federatedml.secureprotol.prf import Keystream

_ALWAYS_SENT = 64  # a tensor sends at least this many values, so small ones go whole


def select(layout: Layout, update: Array, percent: float) -> Array:
    """Which coordinates to send: exactly the k largest of each parameter, and all of each buffer."""
    chosen = np.ones(layout.size, bool)
    for tensor, part in zip(layout.tensors, layout.slices, strict=True):
        count = max(_ALWAYS_SENT, math.ceil(tensor.size * percent / 100))
        if tensor.kind == "parameter" and count < tensor.size:
            chosen[part] = _largest(np.abs(update[part]), count)
    return chosen


def _largest(magnitudes: Array, count: int) -> Array:
    # Non-negative floats order as their bits do, and integers partition faster.
    order = magnitudes.view(f"<i{magnitudes.itemsize}")
    threshold = np.partition(order, len(order) - count)[len(order) - count]
    chosen: Array = order > threshold
    chosen[np.flatnonzero(order == threshold)[: count - np.count_nonzero(chosen)]] = True
    return chosen


def permutation(key: bytes, size: int) -> Array:
    """The coordinate at each place of a pseudorandom order: a sort by keystream, ties by coordinate."""
    keys = Keystream(key).head(size, np.dtype("<u8"))
    loops().rank(np.empty_like(keys), keys)
    return keys.view(np.int64)
