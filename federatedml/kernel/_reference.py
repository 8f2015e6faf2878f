"""The inner loops in NumPy: the readable reference for `_native.c`, and its fallback.

Packed values lie in planes, one for each set bit of the width and the widest first: 20 bits are
a plane of every value's low 16 bits, then a plane of the next 4. Each plane is a little-endian
bit string. That is as tight as packing value by value, and every step is a whole-array operation.

Each function writes its result to `out`. A segment is a run of values that share a scale, and
`ends` holds where each segment stops.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

ROW = 1024  # values that share one pass over the dither, and one pair of tag sums
BLOCK = 1 << 16  # values whose temporaries fit in a core's own cache
_COUNTS = np.arange(BLOCK // 4, dtype="<u8")


def lane(bits: int) -> np.dtype[Any]:
    """The unsigned type in which arithmetic modulo 2**bits is done."""
    return np.dtype("<u4" if bits <= 32 else "<u8")


def signed_lane(bits: int) -> np.dtype[Any]:
    return np.dtype("<i4" if bits <= 32 else "<i8")


@functools.lru_cache(64)
def packed_size(length: int, bits: int) -> int:
    return sum((length * width + 7) // 8 for width in _widths(bits))


def count_blocks(first: int, out: Array) -> None:
    """128-bit counters from `first` on, as pairs of 64-bit words. The high words must already be zero."""
    np.add(_COUNTS[: len(out) // 2], first, out=out[::2])


def rank(spare: Array, out: Array) -> None:
    """Replace random 64-bit keys with their indices, in the order of the keys' high bits and then of index."""
    low = np.uint64((1 << len(out).bit_length()) - 1)
    out &= ~low
    out |= np.arange(len(out), dtype=np.uint64)
    out.sort()
    out &= low


def peaks(values: Array, ends: Array, out: Array) -> None:
    """The largest magnitude in each segment; NaN if it holds one."""
    starts = np.concatenate(([0], ends[:-1]))
    out[:] = np.maximum(np.maximum.reduceat(values, starts), -np.minimum.reduceat(values, starts))


def quantize(values: Array, ends: Array, scales: Array, dither: Array, out: Array) -> None:
    """floor(value * scale + dither), with a dither that repeats every ROW values, or covers them all."""
    for block, scale in _scales_by_block(ends, scales):
        scale *= values[block]
        if len(dither) == ROW:
            whole = len(scale) - len(scale) % ROW
            scale[:whole].reshape(-1, ROW)[:] += dither
            scale[whole:] += dither[: len(scale) - whole]
        else:
            scale += dither[block][: len(scale)]
        out[block] = np.floor(scale, out=scale)


def dequantize(values: Array, ends: Array, steps: Array, out: Array) -> None:
    for block, step in _scales_by_block(ends, steps):
        np.multiply(values[block], step, out=out[block], dtype=out.dtype)


def mask_and_pack(
    values: Array, plus: Array | None, minus: Array | None, bits: int, length: int, at: int, out: Array
) -> None:
    """Pack values + plus - minus into `out`, a vector of `length` values, from value `at` on."""
    masked = values.copy() if plus is None else values + plus
    if minus is not None:
        masked -= minus
    for width, plane in _planes(out, bits, length, at, len(values)):
        if width >= 8:
            plane.view(f"<u{width // 8}")[:] = masked
        else:
            plane[:] = _fold(masked.astype(np.uint8) & ((1 << width) - 1), width)
        masked >>= width


def unpack_and_mask(
    packed: Array, plus: Array | None, minus: Array | None, bits: int, length: int, at: int, out: Array
) -> None:
    """Unpack from value `at` on, add plus - minus, and extend each residue's sign."""
    total = np.zeros(len(out), lane(bits)) if plus is None else plus.copy()
    if minus is not None:
        total -= minus
    shift = 0
    for width, plane in _planes(packed, bits, length, at, len(out)):
        part = plane.view(f"<u{width // 8}") if width >= 8 else _unfold(plane, width)[: len(out)]
        total += part.astype(total.dtype) << shift if shift else part
        shift += width
    spare = 8 * total.itemsize - bits
    total <<= spare
    np.right_shift(total.view(out.dtype), spare, out=out)


def add_packed(left: Array, right: Array, bits: int, length: int, out: Array) -> None:
    for at in range(0, length, BLOCK):
        total = np.empty(min(BLOCK, length - at), lane(bits))
        signed = total.view(signed_lane(bits))
        unpack_and_mask(left, None, None, bits, length, at, signed)
        unpack_and_mask(right, total, None, bits, length, at, signed)
        mask_and_pack(total, None, None, bits, length, at, out)


def row_sums(values: Array, weights: Array, out: Array) -> None:
    """out[r, c] is the exact inner product of the r-th ROW of values with weights[c]."""
    whole = len(values) // ROW
    np.einsum("rd,cd->rc", values[: whole * ROW].reshape(-1, ROW), weights, dtype=np.int64, out=out[:whole])
    if rest := len(values) % ROW:
        out[whole] = weights[:, :rest].astype(np.int64) @ values[-rest:]


def seal_floats(
    values: Array, ends: Array, scales: Array, dither: Array, weights: Array | None, sums: Array,
    plus: Array, minus: Array | None, bits: int, at: int, out: Array,
) -> None:  # fmt: skip
    """Quantize, sum for the tag, mask and pack as many values from `at` on as `plus` covers."""
    integers = np.empty(len(plus), signed_lane(bits))
    dither = dither if len(dither) == ROW else dither[at:]
    quantize(values[at : at + len(plus)], np.clip(ends - at, 0, len(plus)), scales, dither, integers)
    if weights is not None:
        row_sums(integers, weights, sums[at // ROW :])
    mask_and_pack(integers.view(lane(bits)), plus, minus, bits, len(values), at, out)


def open_floats(
    packed: Array, ends: Array, steps: Array, weights: Array | None, sums: Array,
    plus: Array | None, minus: Array, bits: int, at: int, out: Array,
) -> None:  # fmt: skip
    """The way back, for as many values as `minus` covers."""
    integers = np.empty(len(minus), signed_lane(bits))
    unpack_and_mask(packed, plus, minus, bits, len(out), at, integers)
    if weights is not None:
        row_sums(integers, weights, sums[at // ROW :])
    dequantize(integers, np.clip(ends - at, 0, len(minus)), steps, out[at : at + len(minus)])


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
