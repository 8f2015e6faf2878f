"""Where messages wait. They overflow to disk, so that neither a broker nor memory has to hold a backlog."""

import mmap
import os
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, cast
from weakref import WeakValueDictionary

import numpy as np

from federatedml.buffers import Buffer
from federatedml.errors import FlasheError
from federatedml.framework.wire._frames import Window
from federatedml.kernel import Array

_SMALL = 2**16  # bytes, of a message that is not worth counting
_SEGMENT = 2**28  # bytes of one file of outgoing messages


class Turns:
    """Lets two threads work at a time. One that takes long, as on a dead link, stops counting."""

    def __init__(self) -> None:
        self._changed, self._overdue_at = threading.Condition(), dict[int, float]()

    @contextmanager
    def taken(self, seconds: float) -> Iterator[None]:
        with self._changed:
            while len(ends := [end for end in self._overdue_at.values() if end > time.monotonic()]) >= 2:
                self._changed.wait(min(ends) - time.monotonic())
            self._overdue_at[threading.get_ident()] = time.monotonic() + seconds
        try:
            yield
        finally:
            with self._changed:
                del self._overdue_at[threading.get_ident()]
                self._changed.notify()


@dataclass
class Allowance:
    """The memory that the links with several peers share."""

    bytes_left: int = 2**24  # for what has arrived
    turns: Turns = field(default_factory=Turns)  # at copying a large frame
    most_in_flight: int = 2**25  # where the engine keeps what it is given until that is delivered
    windows: list[Window] = field(default_factory=list)

    @property
    def is_in_flight(self) -> bool:
        """Whether all of it is. What is overdue does not count, or a dead peer would hold the others up."""
        return sum(window.on_time for window in self.windows) >= self.most_in_flight


class Outgoing:
    """Holds one copy of a message, however many peers it is for: in memory, or else in a mapped file with no name."""

    def __init__(self, budget: int = 5 * 2**20) -> None:
        self._budget = budget
        self._in_memory: WeakValueDictionary[int, Array] = WeakValueDictionary()
        self._last: tuple[Buffer, Buffer] | None = None
        self._segment: tuple[IO[bytes], mmap.mmap] | None = None

    def keep(self, data: Buffer) -> Buffer:
        if len(data) < _SMALL:
            return data
        if self._last is None or self._last[0] is not data:
            self._last = None
            if not self._in_memory:
                self._segment = None
            if sum(map(len, self._in_memory.values())) + len(data) <= self._budget:
                held = self._in_memory[id(data)] = np.frombuffer(data, np.uint8)
                self._last = data, held.data
            else:
                self._last = data, self._spilled(data)
        return self._last[1]

    def _spilled(self, data: Buffer) -> memoryview:
        with _on_disk():
            if self._segment is None or self._segment[0].tell() + len(data) > len(self._segment[1]):
                file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
                file.truncate(max(_SEGMENT, len(data)))
                self._segment = file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
            file, mapped = self._segment
            file.write(data)
            file.flush()
        return memoryview(mapped)[file.tell() - len(data) : file.tell()]


@contextmanager
def _on_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FlasheError(f"messages cannot wait in {tempfile.gettempdir()} ({error.strerror}): set TMPDIR") from None


class Spool:
    """First in, first out. Its file has no name, so it goes with the process."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._items: deque[Buffer | range] = deque()  # a range is a place in the file
        self._file: IO[bytes] | None = None
        self._on_disk = 0

    def __len__(self) -> int:
        return len(self._items)

    def append(self, data: Buffer) -> None:
        if len(data) <= self._allowance.bytes_left:
            self._allowance.bytes_left -= len(data)
            self._items.append(data)
            return
        with _on_disk():
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self._file.flush()
        self._items.append(range(start, start + len(data)))
        self._on_disk += 1

    def popleft(self) -> Buffer:
        item = self._items.popleft()
        if not isinstance(item, range):
            self._allowance.bytes_left += len(item)
            return item
        file = cast(IO[bytes], self._file)
        file.seek(item.start)
        data = file.read(len(item))
        self._on_disk -= 1
        if not self._on_disk:
            file.close()
            self._file = None
        return data
