"""Sums of keystreams, from PyCryptodome. A keystream is AES-256 of the little-endian counters 0, 1, 2 and so on.

This is CTR mode. PyCryptodome runs it three times as fast as ECB over prepared counters.
"""

from typing import Any, NamedTuple

import numpy as np
from Crypto.Cipher import AES
from numpy.typing import NDArray

Array = NDArray[Any]

_BLOCKS = 1 << 14  # at a time, so that they stay in a core's own cache


class Masks(NamedTuple):
    """Keystreams to add and subtract, read as integers from coordinate `start` on, which is a multiple of 4."""

    keys: bytes = b""  # 32 bytes each
    added: int = 0  # how many of them, from the first
    start: int = 0
    ready: Array | None = None  # and a mask to add that is already made

    def __repr__(self) -> str:
        return "<Masks>"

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
