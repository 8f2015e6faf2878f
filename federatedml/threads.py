"""What threads need: a count of cores, a heap, and an ordered map for work that releases the GIL."""

import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def share_one_heap() -> None:
    """For a process that is about to start many threads. glibc would give them heaps that each keep freed pieces.

    Blocks larger than a piece stay out of it. An engine's tables are large and mostly untouched, and would pin holes.
    """
    with suppress(AttributeError):
        for option, value in ((_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 2**20), (_M_TRIM_THRESHOLD, 2**22)):
            ctypes.CDLL(None).mallopt(option, value)


def ordered_map(work: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """Like `map`. It runs only two items a thread ahead of its reader, which bounds memory."""
    if threads <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[U]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) >= 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
