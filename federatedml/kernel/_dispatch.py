"""Picks the inner loops: the C extension where it was built and fits the types, else NumPy."""

import importlib
import os
from types import ModuleType

import numpy as np

from federatedml.kernel import _reference
from federatedml.kernel._reference import Array, packed_size, signed_lane


def _load() -> ModuleType:
    if os.environ.get("FLASHE_KERNEL") == "numpy":
        return _reference
    try:
        return importlib.import_module("federatedml.kernel._native")
    except ImportError:
        return _reference


_fastest = _load()


def kernel_name() -> str:
    return "NumPy" if _fastest is _reference else "C"


def loops(*arrays: Array) -> ModuleType:
    """The module whose functions take these arrays. The C ones take 32-bit elements only."""
    for array in arrays:
        if array.itemsize != 4:
            return _reference
    return _fastest


def loops_for(bits: int, *arrays: Array) -> ModuleType:
    return loops(*arrays) if bits <= 32 else _reference


def pack(values: Array, bits: int) -> Array:
    """Pack integers modulo 2**bits."""
    out = np.empty(packed_size(len(values), bits), np.uint8)
    lanes = np.ascontiguousarray(values, _reference.lane(bits))
    loops_for(bits).mask_and_pack(lanes, None, None, bits, len(values), 0, out)
    return out


def unpack(packed: Array, bits: int, length: int) -> Array:
    """The residues nearest zero."""
    out = np.empty(length, signed_lane(bits))
    loops_for(bits).unpack_and_mask(packed, None, None, bits, length, 0, out)
    return out
