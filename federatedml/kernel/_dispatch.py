"""Picks the inner loops: the C extension where it was built and fits the types, else NumPy."""

import functools
import importlib
import logging
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from federatedml.buffers import Buffer
from federatedml.kernel import reference
from federatedml.kernel.reference.dense import lane, packed_size, signed_lane
from federatedml.kernel.reference.masks import ROW, Array, Masks

logger = logging.getLogger(__name__)

AES_PATHS = {"vaes-512": 512, "vaes-256": 256, "aes-ni": 128}  # the fastest first
_WANTED = os.environ.get("FLASHE_KERNEL", "")


def _load() -> ModuleType:
    try:
        return reference if _WANTED == "numpy" else importlib.import_module("federatedml.kernel._native")
    except ImportError:
        return reference


_fastest = _load()
_folds_crc = _fastest is not reference and _fastest.can_fold()


def kernel_name() -> str:
    return "NumPy" if _fastest is reference else "C"


@functools.cache
def aes_path() -> str | None:
    """The instructions that the C loops run AES on, once they have agreed with PyCryptodome. None if that does it."""
    if _fastest is reference:
        return None
    for name, width in AES_PATHS.items():
        if _WANTED in ("", name) and _fastest.use_aes(width):
            if _agrees(_fastest):
                return name
            logger.warning("this processor's %s disagrees with PyCryptodome, and is not used", name)
    _fastest.use_aes(0)
    return None


@contextmanager
def held_to_aes_ni() -> Iterator[None]:
    """For benchmarks, on a processor that has wider instructions too."""
    width = AES_PATHS[aes_path() or ""]
    _fastest.use_aes(AES_PATHS["aes-ni"])
    try:
        yield
    finally:
        _fastest.use_aes(width)


def _agrees(module: ModuleType) -> bool:
    masks, outputs = Masks(bytes(range(64)), 1, 4 * (2**32 - 100)), np.zeros((2, 5 * ROW + 36), "<u4")
    sets = np.array([[[2**64 - 1], [5]], [[6], [2**63]]], "<u8")  # many places, and few
    for each, out in zip((module, reference), outputs, strict=True):
        each.sum_masks(masks, out)
        each.mask_at(masks, sets, sets[0, 0], out[:64])
        zeros = np.zeros(packed_size(3 * ROW, 20), np.uint8), np.array([3 * ROW]), np.ones(1, "<f4")
        with_short = masks.with_keys(bytes(range(32, 64)), bytes(range(64, 96)), 2**35 - ROW, 20)
        each.open_floats(*zeros, None, bytearray(), with_short, 20, out[-3 * ROW :].view("<f4"))
    return np.array_equal(*outputs)


def loops(*arrays: Array) -> ModuleType:
    """The module whose functions take these arrays. The C ones take 32-bit elements only."""
    for array in arrays:
        if array.itemsize != 4:
            return reference
    return _fastest


def loops_for(bits: int, *arrays: Array) -> ModuleType:
    return loops(*arrays) if bits <= 32 else reference


def aes_loops(*arrays: Array) -> ModuleType:
    """For functions that do little but AES."""
    return loops(*arrays) if aes_path() else reference


def fitted(masks: Masks, bits: int, length: int) -> Masks:
    """Masks as the loops take them. On a processor without AES instructions, PyCryptodome makes them first."""
    if aes_path() or _fastest is reference or not (masks.keys or masks.short_keys):
        return masks
    return Masks(ready=summed(masks, length, lane(bits)))


def summed(masks: Masks, length: int, kind: np.dtype[Any]) -> Array:
    out = np.empty(length, kind)
    aes_loops(out).sum_masks(masks, out)
    return out


def pack(values: Array, bits: int) -> Array:
    """Pack integers modulo 2**bits."""
    out = np.empty(packed_size(len(values), bits), np.uint8)
    loops_for(bits).mask_and_pack(np.ascontiguousarray(values, lane(bits)), Masks(), bits, out)
    return out


def unpack(packed: Array, bits: int, length: int) -> Array:
    """The residues nearest zero."""
    out = np.empty(length, signed_lane(bits))
    loops_for(bits).unpack_and_mask(packed, Masks(), bits, out)
    return out


def crc32(data: Buffer, crc: int) -> int:
    """zlib's, a few times as fast."""
    if not _folds_crc or len(data) < 4096:
        return zlib.crc32(data, crc)
    view, folded, whole = memoryview(data), bytearray(64), len(data) - len(data) % 64
    _fastest.fold_crc(view[:whole], crc, folded)
    return zlib.crc32(folded + view[whole:], 0xFFFFFFFF)
