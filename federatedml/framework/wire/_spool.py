"""Queues of bytes that overflow to disk, so that neither a broker nor memory has to hold a backlog."""

import os
import tempfile
import threading
from collections import deque
from dataclasses import dataclass, field
from typing import IO, cast

from federatedml.errors import FlasheError
from federatedml.secureprotol.schemes import Buffer


@dataclass
class Allowance:
    """The memory that the links with several peers share."""

    bytes_left: int = 2**24  # for their spools
    copies: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(2))  # of large frames, on their way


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
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise FlasheError(
                f"messages cannot wait in {tempfile.gettempdir()} ({error.strerror}): set TMPDIR"
            ) from None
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
