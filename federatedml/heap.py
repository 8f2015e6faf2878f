"""Advice to glibc's allocator, for an arbiter's memory and a client's speed. Under another one it does nothing."""

import ctypes
import functools
from contextlib import suppress

import numpy as np

_CROWD = 50  # peers
_LARGE_BLOCK = 30 * 2**20
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


@functools.cache
def share_one_heap(peers: int) -> None:
    """For a process that starts threads for each peer. They would get heaps that each keep freed pieces.

    Large blocks stay out of it: an engine's tables are mostly untouched, and would pin holes. Among a crowd's threads
    pieces leave holes too. They then stay out as well, although their pages must be faulted in each time.
    """
    largest = 2**20 if peers < _CROWD else 2**17
    for option, value in ((_ARENA_MAX, 1), (_MMAP_THRESHOLD, largest), (_TRIM_THRESHOLD, 4 * largest)):
        _advise("mallopt", option, value)


def keep_freed_pieces() -> None:
    """glibc gives freed blocks back to the OS until it has seen a larger one. Each piece would fault its pages in."""
    np.empty(_LARGE_BLOCK, np.uint8)


def return_freed_memory() -> None:
    """What was freed in the middle of the heap is otherwise kept."""
    _advise("malloc_trim", 0)


def _advise(function: str, *arguments: int) -> None:
    with suppress(AttributeError):
        getattr(ctypes.CDLL(None), function)(*arguments)
