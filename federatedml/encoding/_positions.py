"""Sets of coordinates, as Rice-coded gaps. For a random set that is within 5% of its entropy."""

import struct

import numpy as np

from federatedml.errors import FormatError
from federatedml.kernel import Array, loops, pack, packed_size, unpack
from federatedml.secureprotol.schemes import Buffer

_HEADER = struct.Struct("<QBB")  # how many gaps, the Rice parameter, whether they list the absent
_MAX_LOW_BITS = 31


def encode_positions(positions: Array, size: int) -> bytes:
    """The gaps' low bits, packed, then their high parts in unary."""
    inverted = 2 * len(positions) > size
    if inverted:
        positions = _complement(positions, size)
    gaps = np.diff(positions, prepend=-1) - 1
    guess = min(_MAX_LOW_BITS, (size // max(1, len(gaps))).bit_length())
    low_bits = min(range(max(0, guess - 3), guess + 1), key=lambda bits: bits * len(gaps) + (gaps >> bits).sum())
    stops = np.cumsum((gaps >> low_bits) + 1) - 1
    unary = np.zeros(stops[-1] + 1 if len(stops) else 0, bool)
    unary[stops] = True
    low = pack(gaps, low_bits).tobytes() if low_bits else b""
    return _HEADER.pack(len(gaps), low_bits, inverted) + low + np.packbits(unary, bitorder="little").tobytes()


def decode_positions(data: Buffer, size: int) -> Array:
    """Sorted, distinct coordinates below `size`. Memory is bounded by `size`, whatever `data` claims."""
    if len(data) < _HEADER.size:
        raise FormatError("the positions are damaged: they are cut short")
    count, low_bits, inverted = _HEADER.unpack_from(data)
    body = np.frombuffer(data, np.uint8, offset=_HEADER.size)
    split = packed_size(count, low_bits)
    if count > size or low_bits > _MAX_LOW_BITS or inverted > 1 or not 0 <= len(body) - split <= size // 8 + 1:
        raise FormatError("the positions are damaged: their header does not fit the model")
    low, positions = np.zeros(count, np.int32), np.empty(count, np.int64)
    loops().add_gaps(body[split:], unpack(body[:split], low_bits, count) if low_bits else low, low_bits, positions)
    if (positions[-1] < 0 or (8 * (len(body) - split - 1) - count) << low_bits >= size) if count else len(body):
        raise FormatError("the positions are damaged: they do not match their count")
    if count and positions[-1] >= size:
        raise FormatError("the positions are damaged: one lies outside the model")
    return _complement(positions, size) if inverted else positions


def _complement(positions: Array, size: int) -> Array:
    absent = np.ones(size, bool)
    absent[positions] = False
    return np.flatnonzero(absent)
