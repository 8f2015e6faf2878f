"""Sums of keystreams, from PyCryptodome. A keystream is AES-256 of the little-endian counters 0, 1, 2 and so on.

This is CTR mode. PyCryptodome runs it three times as fast as ECB over prepared counters.
"""

from typing import Any, NamedTuple

import numpy as np
from Crypto.Cipher import AES
from numpy.typing import NDArray

Array = NDArray[Any]

ROW = 1024  # values that share one pair of tag sums, and one stretch of a short keystream
SHORT_BITS = 24
_BLOCKS = 1 << 14  # at a time, so that they stay in a core's own cache


class Masks(NamedTuple):
    """Keystreams to add and subtract, read as integers from coordinate `start` on, which is a multiple of 4.

    A short keystream spends only `SHORT_BITS` on a value, and hides no more. It starts at a multiple of `ROW`,
    and ends below coordinate 2**42.
    """

    keys: bytes = b""  # 32 bytes each
    added: int = 0  # how many of them, from the first
    start: int = 0
    ready: Array | None = None  # and a mask to add that is already made
    short_keys: bytes = b""
    short_added: int = 0

    def __repr__(self) -> str:
        return "<Masks>"

    def with_keys(self, plus: bytes, minus: bytes, start: int, bits: int) -> "Masks":
        """And further keystreams, which are short if that hides values of so many bits."""
        if bits <= SHORT_BITS:
            return Masks(self.keys, self.added, start, self.ready, plus + minus, len(plus) // 32)
        return Masks(plus + self.keys + minus, self.added + len(plus) // 32, start, self.ready)

    def terms(self) -> list[tuple["Masks", int]]:
        """Each keystream alone, with its sign."""
        starts = range(0, len(self.keys), 32)
        return [(Masks(self.keys[at : at + 32], 1, self.start), 1 if at < 32 * self.added else -1) for at in starts]


def encrypt(masks: Masks, out: Array) -> None:
    """Blocks of any kind, in place, under the one key."""
    if out.size:
        AES.new(masks.keys, AES.MODE_ECB).encrypt(out.view(np.uint8).data, output=out.view(np.uint8).data)


def sum_masks(masks: Masks, out: Array) -> None:
    out[:] = 0 if masks.ready is None else masks.ready
    ciphers = [(AES.new(one.keys, AES.MODE_ECB), sign) for one, sign in masks.terms()]
    each = 16 // out.itemsize
    for at in range(0, len(out) if ciphers else 0, _BLOCKS * each):
        part, first = out[at : at + _BLOCKS * each], (masks.start + at) // each
        counters = np.zeros(2 * -(-len(part) // each), "<u8")
        counters[::2] = np.arange(first, first + len(counters) // 2, dtype="<u8")
        term = np.empty_like(counters).view(out.dtype)
        for cipher, sign in ciphers:
            cipher.encrypt(counters.view(np.uint8).data, output=term.view(np.uint8).data)
            (np.add if sign > 0 else np.subtract)(part, term[: len(part)], out=part)
    for one, sign in Masks(masks.short_keys, masks.short_added, masks.start).terms():
        (np.add if sign > 0 else np.subtract)(out, _short(one, len(out)), out=out)


def _short(key: Masks, count: int) -> Array:
    """Three quarters of a row keep their words. The last quarter is made from the highest bytes of those.

    Whatever the lower 24 bits of three words are, each value of their highest bytes gives another fourth.
    """
    first_blocks = np.arange(key.start, key.start + count, ROW) // 4
    blocks = np.zeros((len(first_blocks), 3 * ROW // 16, 2), "<u8")
    blocks[..., 0] = first_blocks[:, None] + np.arange(blocks.shape[1])
    encrypt(key, blocks.reshape(-1))
    words = blocks.view("<u4").reshape(-1, 3, ROW // 4)
    last = words[:, :1] >> 24 ^ words[:, 1:2] >> 16 ^ words[:, 2:] >> 8
    return np.asarray(np.concatenate([words, last], axis=1)).ravel()[:count]
