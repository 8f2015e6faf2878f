"""What a sparse round does with each coordinate."""

import numpy as np

from federatedml.kernel.reference.masks import Array, Masks, encrypt


def rank(spare: Array, out: Array) -> None:
    """Replace random 64-bit keys with their indices, in the order of the keys' high bits and then of index."""
    low = np.uint64((1 << len(out).bit_length()) - 1)
    out &= ~low
    out |= np.arange(len(out), dtype=np.uint64)
    out.sort()
    out &= low


def keep_largest(values: Array, wanted: int, held: Array, out: Array) -> None:
    """Move all but the `wanted` largest magnitudes to `held`, and mark those that stay. Of ties, the first stay."""
    order = np.abs(values).view(f"<i{values.itemsize}")  # they order as their bits do, and integers partition faster
    threshold = np.partition(order, len(order) - wanted)[len(order) - wanted]
    np.greater(order, threshold, out=out)
    out[np.flatnonzero(order == threshold)[: wanted - np.count_nonzero(out)]] = True
    held[:], values[:] = np.where(out, 0, values), np.where(out, values, 0)


def mask_at(masks: Masks, positions: Array, out: Array) -> None:
    """Add the masks at these distinct positions only, at the cost of one AES block each."""
    each = 16 // out.itemsize
    for one, sign in masks.terms():
        blocks = np.zeros(2 * len(positions), "<i8")
        blocks[::2] = (positions + masks.start) // each
        encrypt(one, blocks)
        term = blocks.view(out.dtype).reshape(-1, each)[np.arange(len(positions)), positions % each]
        out[positions] += term if sign > 0 else -term


def add_gaps(unary: Array, low: Array, low_bits: int, out: Array) -> None:
    """Positions from Rice-coded gaps. The last is -1 if `unary` does not end as many as there are."""
    stops, earlier = np.flatnonzero(np.unpackbits(unary, bitorder="little").view(bool)), np.arange(len(out))
    if len(stops) == len(out):
        out[:] = ((stops - earlier) << low_bits) + earlier + np.cumsum(low & ((1 << low_bits) - 1), dtype=np.int64)
    else:
        out[:] = -1
