"""Whole vectors to the wire and back.

Packed values lie in planes, one for each set bit of the width and the widest first: 20 bits are
a plane of every value's low 16 bits, then a plane of the next 4. Each plane is a little-endian
bit string. That is as tight as packing value by value, and every step is a whole-array operation.

A segment is a run of values that share a scale, and `ends` holds where each segment stops.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from federatedml.kernel.reference.masks import ROW, Array, Masks, sum_masks

BLOCK = 1 << 16  # values whose temporaries fit in a core's own cache


def lane(bits: int) -> np.dtype[Any]:
    """The unsigned type in which arithmetic modulo 2**bits is done."""
    return np.dtype("<u4" if bits <= 32 else "<u8")


def signed_lane(bits: int) -> np.dtype[Any]:
    return np.dtype("<i4" if bits <= 32 else "<i8")


@functools.lru_cache(64)
def packed_size(length: int, bits: int) -> int:
    return sum((length * width + 7) // 8 for width in _widths(bits))


def largest_magnitudes(values: Array, ends: Array, out: Array) -> float:
    """The largest magnitude in each segment, as float64; NaN if it holds one. Returns the largest of all."""
    starts = np.concatenate(([0], ends[:-1]))
    out[:] = np.maximum(np.maximum.reduceat(values, starts), -np.minimum.reduceat(values, starts))
    return float(out.max())


def grid(ranges: Array, levels: float, weight: float, steps: Array, out: Array) -> None:
    """The `steps` that cut each range into so many levels, and the scales that count a weighted value in them."""
    steps[:] = ranges / levels
    out[:] = np.divide(weight, steps, out=np.zeros_like(steps), where=ranges > 0)


def quantize(values: Array, ends: Array, scales: Array, dither: Masks, out: Array) -> None:
    """floor(value * scale + a fraction). Each value's fraction is 16 bits of the `dither` keystream."""
    sum_masks(dither, words := np.empty((len(values) + 1) // 2, "<u4"))
    fractions = words.view("<u2")[: len(values)]
    for block, scale in _scales_by_block(ends, scales):
        scale *= values[block]
        scale += (fractions[block].astype(scale.dtype) + 0.5) * 2.0**-16
        out[block] = np.floor(scale, out=scale)


def dequantize(values: Array, ends: Array, steps: Array, out: Array) -> None:
    for block, step in _scales_by_block(ends, steps):
        np.multiply(values[block], step, out=out[block], dtype=out.dtype)


def mask_and_pack(values: Array, masks: Masks, bits: int, out: Array) -> None:
    for at, masked in _mask_blocks(masks, bits, len(values)):
        masked += values[at : at + len(masked)].view(masked.dtype)
        _pack(masked, bits, len(values), at, out)


def unpack_and_mask(packed: Array, masks: Masks, bits: int, out: Array) -> None:
    """It gives the residues nearest zero."""
    for at, total in _mask_blocks(masks, bits, len(out)):
        _unpack(packed, bits, len(out), at, total)
        spare = 8 * total.itemsize - bits
        total <<= spare
        np.right_shift(total.view(out.dtype), spare, out=out[at : at + len(total)])


def unpack_wide(packed: Array, masks: Masks, bits: int, out: Array) -> None:
    """It gives the residues from zero up, in 64 bits."""
    for at, total in _mask_blocks(masks, bits, len(out)):
        _unpack(packed, bits, len(out), at, total)
        out[at : at + len(total)] = total & total.dtype.type((1 << bits) - 1)


def add_packed(left: Array, right: Array | None, masks: Masks, bits: int, length: int, out: Array) -> None:
    for at, total in _mask_blocks(masks, bits, length):
        _unpack(left, bits, length, at, total)
        if right is not None:
            _unpack(right, bits, length, at, total)
        _pack(total, bits, length, at, out)


def row_sums(values: Array, weights: Array, out: Array) -> None:
    """out[r, c] is the exact inner product of the r-th ROW of values with weights[c]."""
    whole = len(values) // ROW
    np.einsum("rd,cd->rc", values[: whole * ROW].reshape(-1, ROW), weights, dtype=np.int64, out=out[:whole])
    if rest := len(values) % ROW:
        out[whole] = weights[:, :rest].astype(np.int64) @ values[-rest:]


def seal_floats(
    values: Array, ends: Array, scales: Array, dither: Masks, weights: Array | None, sums: Array,
    masks: Masks, bits: int, out: Array,
) -> None:  # fmt: skip
    """Quantize, sum for the tag, mask and pack."""
    integers = np.empty(len(values), signed_lane(bits))
    quantize(values, ends, scales, dither, integers)
    if weights is not None:
        row_sums(integers, weights, sums)
    mask_and_pack(integers, masks, bits, out)


def open_floats(
    packed: Array, ends: Array, steps: Array, weights: Array | None, sums: Array, masks: Masks, bits: int, out: Array
) -> None:
    """The way back."""
    integers = np.empty(len(out), signed_lane(bits))
    unpack_and_mask(packed, masks, bits, integers)
    if weights is not None:
        row_sums(integers, weights, sums)
    dequantize(integers, ends, steps, out)


def narrow(values: Array, seen: Array, out: Array) -> None:
    """Cast 64-bit integers down. `seen` gets every bit that any has."""
    seen[0], out[:] = np.bitwise_or.reduce(values), values


def outer_sum(left: Array, right: Array, rank: int, whole: Array | None, out: Array) -> None:
    """left.T @ right, rounded in one order on every machine, which BLAS does not promise. Or `whole` less that."""
    np.multiply.outer(left[0], right[0], out=out)
    for k in range(1, rank):
        out += np.multiply.outer(left[k], right[k])
    if whole is not None:
        np.subtract(whole.reshape(out.shape), out, out=out)


def _mask_blocks(masks: Masks, bits: int, length: int) -> Iterator[tuple[int, Array]]:
    for at in range(0, length, BLOCK):
        block, ready = np.empty(min(BLOCK, length - at), lane(bits)), masks.ready
        sum_masks(
            masks._replace(start=masks.start + at, ready=None if ready is None else ready[at : at + BLOCK]), block
        )
        yield at, block


def _pack(block: Array, bits: int, length: int, at: int, out: Array) -> None:
    for width, plane in _planes(out, bits, length, at, len(block)):
        if width >= 8:
            plane.view(f"<u{width // 8}")[:] = block
        else:
            plane[:] = _fold(block.astype(np.uint8) & ((1 << width) - 1), width)
        block >>= width


def _unpack(packed: Array, bits: int, length: int, at: int, total: Array) -> None:
    """It adds to `total`."""
    shift = 0
    for width, plane in _planes(packed, bits, length, at, len(total)):
        part = plane.view(f"<u{width // 8}") if width >= 8 else _unfold(plane, width)[: len(total)]
        total += part.astype(total.dtype) << shift if shift else part
        shift += width


def _widths(bits: int) -> list[int]:
    return [width for width in (64, 32, 16, 8, 4, 2, 1) if bits & width]


def _planes(packed: Array, bits: int, length: int, at: int, count: int) -> Iterator[tuple[int, Array]]:
    """Each plane's width, and its bytes for `count` values from `at`, a multiple of 8."""
    start = 0
    for width in _widths(bits):
        yield width, packed[start + at * width // 8 : start + ((at + count) * width + 7) // 8]
        start += (length * width + 7) // 8


def _fold(small: Array, width: int) -> Array:
    """Merge neighbouring bytes of `width` bits each until they are full."""
    while width < 8:
        pairs = (np.append(small, np.uint8(0)) if len(small) % 2 else small).view("<u2")
        small = (pairs | pairs >> (8 - width)).astype(np.uint8)
        width *= 2
    return small


def _unfold(small: Array, width: int) -> Array:
    for half in (4, 2, 1):
        if half >= width:
            pairs = small.astype("<u2")
            small = ((pairs | pairs << (8 - half)) & ((1 << half) - 1) * 0x101).astype("<u2", copy=False).view(np.uint8)
    return small


def _scales_by_block(ends: Array, scales: Array) -> Iterator[tuple[slice, Array]]:
    for start in range(0, int(ends[-1]), BLOCK):
        counts = np.diff(np.clip(ends, start, start + BLOCK), prepend=start)
        yield slice(start, start + BLOCK), np.repeat(scales, counts)
