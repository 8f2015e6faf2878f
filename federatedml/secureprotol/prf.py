"""The paper's F: keys derived by HMAC-SHA-256, each expanded by AES-256 over counter blocks."""

import hmac
import secrets
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from Crypto.Cipher import AES

from federatedml.kernel import BLOCK, Array, loops

KEY_BYTES = 32


def derive(key: bytes, label: str, *context: int | bytes) -> bytes:
    """An independent key for one purpose. Under one label, only the last item may vary in size."""
    fields = [item if isinstance(item, bytes) else item.to_bytes(8, "little") for item in context]
    return hmac.digest(key, b"".join([b"flashe/v1/", label.encode(), b"\0", *fields]), "sha256")


class Keystream:
    """AES-256 of the little-endian counters 0, 1, 2 and so on, read as an array of integers.

    This is CTR mode. PyCryptodome runs it three times as fast as ECB over prepared counters.
    """

    def __init__(self, key: bytes) -> None:
        self._aes = AES.new(key, AES.MODE_ECB)

    def head(self, count: int, lane: np.dtype[Any]) -> Array:
        """The first `count` integers."""
        out = np.empty(count, lane)
        for at, block, _ in summed_blocks([self], [], 0, count, lane):
            out[at : at + len(block)] = block
        return out

    def at(self, coordinates: Array, lane: np.dtype[Any]) -> Array:
        """The integers at these coordinates, at the cost of one AES block each."""
        per_block = 16 // lane.itemsize
        blocks = np.zeros(2 * len(coordinates), "<i8")
        np.right_shift(coordinates, per_block // 2, out=blocks[::2])
        if len(blocks):
            self.encrypt(blocks.view(np.uint8).data, blocks.view(np.uint8).data)
        return blocks.view(lane).take(
            np.arange(0, per_block * len(coordinates), per_block) | coordinates & per_block - 1
        )

    def encrypt(self, counters: memoryview, out: memoryview) -> None:
        self._aes.encrypt(counters, output=out)


def private_random(count: int, lane: np.dtype[Any]) -> Array:
    """Integers that nobody else can know: the keystream of a key that the OS has just made."""
    return Keystream(secrets.token_bytes(KEY_BYTES)).head(count, lane)


class _Scratch(threading.local):
    """Buffers that a thread reuses for every block, so that they stay in its cache."""

    BYTES = 4 * BLOCK

    def __init__(self) -> None:
        self.counters = np.zeros(self.BYTES // 8, "<u8")
        self.plus, self.minus, self.term = (np.empty(self.BYTES, np.uint8) for _ in range(3))


_scratch = _Scratch()


def summed_blocks(
    plus: Sequence[Keystream], minus: Sequence[Keystream], start: int, length: int, lane: np.dtype[Any]
) -> Iterator[tuple[int, Array, Array | None]]:
    """For each cache-sized block from coordinate `start`: its offset, and the sum of each group.

    The arrays are valid until the next block is asked for. `start` is a multiple of 4.
    """
    step = _scratch.BYTES // lane.itemsize
    for at in range(0, length, step):
        count = min(step, length - at)
        words = (count * lane.itemsize + 15) // 16 * 2
        counters = _scratch.counters[:words]
        loops().count_blocks((start + at) * lane.itemsize // 16, counters)
        raw = counters.view(np.uint8).data
        added = _sum(plus, raw, _scratch.plus, lane)[:count]
        yield at, added, _sum(minus, raw, _scratch.minus, lane)[:count] if minus else None


def _sum(streams: Sequence[Keystream], counters: memoryview, buffer: Array, lane: np.dtype[Any]) -> Array:
    total = buffer[: len(counters)]
    if not streams:
        return np.zeros_like(total).view(lane)
    streams[0].encrypt(counters, total.data)
    lanes: Array = total.view(lane)
    for stream in streams[1:]:
        term = _scratch.term[: len(counters)]
        stream.encrypt(counters, term.data)
        lanes += term.view(lane)
    return lanes
