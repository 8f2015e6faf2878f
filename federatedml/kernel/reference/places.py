"""Sets of coordinates, as one bit each in 64-bit words."""

import numpy as np

from federatedml.kernel.reference.masks import Array, Masks, encrypt


def words_of(flags: Array) -> Array:
    words, packed = np.zeros(-(-len(flags) // 64), "<u8"), np.packbits(flags, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def flags_of(words: Array, size: int | None = None) -> Array:
    return np.unpackbits(words.view(np.uint8), count=size, bitorder="little").view(bool)


def count_places(words: Array) -> int:
    return np.count_nonzero(flags_of(words))


def reorder(words: Array, order: Array, out: Array) -> None:
    out[:] = words_of(flags_of(words).take(order))


def pick(words: Array, dense: Array, out: Array) -> None:
    out[:] = dense[_listed(words)]


def spread(words: Array, values: Array, out: Array) -> None:
    out[:] = 0
    out[_listed(words)] = values


def take(words: Array, dense: Array, order: Array, out: Array) -> None:
    """The values that an order puts at these places."""
    out[:] = dense[order[_listed(words)]]


def place(words: Array, values: Array, order: Array, out: Array) -> None:
    """The reverse. It leaves the other coordinates as they are."""
    out[order[_listed(words)]] = values


def mask_at(masks: Masks, sets: Array, covered: Array, out: Array) -> None:
    """A sum of keystreams at the `covered` places. Each has two sets: where it is added, and where subtracted."""
    each, total = 16 // out.itemsize, np.zeros(64 * len(covered), out.dtype)
    for (one, _), (plus, minus) in zip(masks.terms(), sets, strict=True):
        for positions, sign in ((_listed(plus & ~minus), 1), (_listed(minus & ~plus), -1)):
            blocks = np.zeros(2 * len(positions), "<i8")
            blocks[::2] = (positions + masks.start) // each
            encrypt(one, blocks)
            term = blocks.view(out.dtype).reshape(-1, each)[np.arange(len(positions)), positions % each]
            total[positions] += term if sign > 0 else -term
    pick(covered, total, out)


def split_gaps(words: Array, low_bits: int, low: Array, out: Array) -> None:
    """Rice's code of the gaps between places: their low bits, and in `out` their high parts in unary."""
    gaps, stops = np.diff(_listed(words), prepend=-1) - 1, np.zeros(64 * len(out), bool)
    stops[np.cumsum((gaps >> low_bits) + 1) - 1] = True
    low[:], out[:] = gaps & ((1 << low_bits) - 1), words_of(stops)


def add_gaps(unary: Array, low: Array, low_bits: int, out: Array) -> None:
    """The reverse. It leaves out places that are beyond `out`, or that have no low bits."""
    stops, flags = _listed(unary)[: len(low)], np.zeros(64 * len(out), bool)
    earlier, lows = np.arange(len(stops)), np.cumsum(low[: len(stops)] & ((1 << low_bits) - 1), dtype=np.int64)
    places = ((stops - earlier) << low_bits) + earlier + lows
    flags[places[(places >= 0) & (places < len(flags))]] = True
    out[:] = words_of(flags)


def _listed(words: Array) -> Array:
    return np.flatnonzero(flags_of(words))
