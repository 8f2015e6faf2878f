"""Sets of coordinates, as Rice-coded gaps. For a random set that is within 5% of its entropy."""

import math
import struct

import numpy as np

from federatedml.buffers import Buffer
from federatedml.errors import FormatError
from federatedml.kernel import Places, loops, pack, packed_size, unpack

_HEADER = struct.Struct("<QBB")  # how many gaps, the Rice parameter, whether they list the absent
_MAX_LOW_BITS = 31
_GOLDEN = (math.sqrt(5) - 1) / 2


def encode_positions(positions: Places) -> bytes:
    """The gaps' low bits, packed, then their high parts in unary."""
    inverted = 2 * len(positions) > positions.size
    listed = ~positions if inverted else positions
    count = len(listed)
    low_bits = _best_low_bits(count / listed.size) if count else 0
    low, unary = np.empty(count, np.int32), np.empty(count // 64 + (len(listed.words) >> low_bits) + 2, "<u8")
    loops().split_gaps(listed.words, low_bits, low, unary)
    packed = pack(low, low_bits).tobytes() if low_bits else b""
    return _HEADER.pack(count, low_bits, inverted) + packed + unary.tobytes().rstrip(b"\0")


def decode_positions(data: Buffer, size: int) -> Places:
    """Memory is bounded by `size`, whatever `data` claims."""
    if len(data) < _HEADER.size:
        raise FormatError("the positions are damaged: they are cut short")
    count, low_bits, inverted = _HEADER.unpack_from(data)
    body = np.frombuffer(data, np.uint8, offset=_HEADER.size)
    split = packed_size(count, low_bits)
    if count > size or low_bits > _MAX_LOW_BITS or inverted > 1 or not 0 <= len(body) - split <= size // 8 + 1:
        raise FormatError("the positions are damaged: their header does not fit the model")
    unary = np.frombuffer(body[split:].tobytes() + bytes((split - len(body)) % 8), "<u8")
    is_too_long = (8 * (len(body) - split - 1) - count) << low_bits >= size if count else len(body)
    if is_too_long or loops().count_places(unary) != count:
        raise FormatError("the positions are damaged: they do not match their count")
    low = unpack(body[:split], low_bits, count) if low_bits else np.zeros(count, np.int32)
    listed = Places(np.empty(-(-size // 64), "<u8"), size)
    loops().add_gaps(unary, low, low_bits, listed.words)
    if len(listed) != count or int(listed.words[-1]) >> (size % 64 or 64):
        raise FormatError("the positions are damaged: one lies outside the model")
    return ~listed if inverted else listed


def _best_low_bits(density: float) -> int:
    """For a random set: one more pays while over 62% of the gaps would reach it."""
    return min(_MAX_LOW_BITS, max(0, math.ceil(math.log2(math.log(_GOLDEN) / math.log1p(-density)))))
