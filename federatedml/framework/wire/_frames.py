"""Frames, and the batches in which they are sent, acknowledged and sent again. docs/wire-format.md specifies them.

A receiver asks for a batch's last frame first. FATE's broker clients then read the whole batch in
one go, where for each frame in turn they would download all that is behind it, and put that back.
For the same reason only one large batch is in flight at a time.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from federatedml.buffers import Buffer
from federatedml.errors import FormatError
from federatedml.framework.wire._channel import Lane
from federatedml.framework.wire._messages import PREAMBLE, require_preamble

_HEADER = struct.Struct("<5sBBHQ")
_SLOWEST = 16  # the most by which waits grow while nothing is acknowledged


@dataclass(frozen=True)
class Pace:
    frame_bytes: int = 2**20 - 1024  # every engine takes this whole
    most_frames: int = 16  # in a batch
    batch_seconds: float = 2.0  # on a slower link, batches are cut to take about this long
    first_rate: float = 2**17  # bytes a second, until that is measured
    ack_delay: float = 0.5  # in which a reply may carry the acknowledgement of a small message
    patience: float = 4.0  # before a small batch is sent again

    @property
    def large(self) -> int:
        return self.frame_bytes // 16


class Frame(NamedTuple):
    lane: int = 0  # 0 if it only acknowledges
    is_cut: bool = False  # the next frame goes on with its message; or with no lane, the sender has closed
    data: Buffer = b""
    before: int = 0  # frames of its batch
    acknowledged: int = 0  # batches that its sender has received

    def to_bytes(self) -> bytes:
        return _HEADER.pack(PREAMBLE, self.lane, self.is_cut, self.before, self.acknowledged) + self.data

    @classmethod
    def from_bytes(cls, data: bytes) -> "Frame":
        require_preamble(data, _HEADER.size)
        _, lane, is_cut, before, acknowledged = _HEADER.unpack_from(data)
        if lane > max(Lane) or is_cut > 1:
            raise FormatError("a frame is damaged")
        return cls(lane, bool(is_cut), memoryview(data)[_HEADER.size :], before, acknowledged)


def tags_of(number: int, before: int) -> list[str]:
    return [*(f"{number}.{index}" for index in range(before)), str(number)]


@dataclass
class Batch:
    number: int
    frames: list[Frame]
    sent_at: float | None  # None once it has been sent again, when an acknowledgement says nothing of speed

    @property
    def size(self) -> int:
        return sum(len(frame.data) for frame in self.frames)

    def tagged(self, acknowledged: int) -> Iterator[tuple[str, bytes]]:
        for before, tag in enumerate(tags_of(self.number, len(self.frames) - 1)):
            yield tag, self.frames[before]._replace(before=before, acknowledged=acknowledged).to_bytes()


class Window:
    """The batches that a peer has yet to acknowledge, and when to send them again.

    Nobody acknowledges a bare acknowledgement, so a quiet link goes on repeating its last one.
    That is what keeps its connections alive.
    """

    def __init__(self, pace: Pace, now: float) -> None:
        self._pace, self._rate, self._slowness = pace, pace.first_rate, 1
        self._batches: list[Batch] = []
        self._sent = 0
        self.repeat_at = now + _SLOWEST * pace.patience

    @property
    def in_flight(self) -> int:
        return sum(batch.size for batch in self._batches)

    @property
    def room(self) -> int:
        """How many frames the next batch may have."""
        if self.in_flight >= self._pace.large:
            return 0
        return max(1, min(self._pace.most_frames, int(self._rate * self._pace.batch_seconds / self._pace.frame_bytes)))

    @property
    def transfer_seconds(self) -> float:
        """Ample for what is in flight."""
        return 4 * self.in_flight / self._rate

    def add(self, frames: list[Frame], now: float) -> Batch:
        was_idle = not self.in_flight
        batch = Batch(self._sent, frames, now)
        self._batches.append(batch)
        self._sent += 1
        if was_idle:
            self._slowness = 1
        if was_idle or batch.size >= self._pace.large:
            self._wait_from(now)
        return batch

    def repeat(self, now: float) -> list[Batch]:
        if not self._batches:
            return [self.add([Frame()], now)]
        for batch in self._batches:
            batch.sent_at = None
        self._slowness = min(2 * self._slowness, _SLOWEST)
        self._wait_from(now)
        return list(self._batches)

    def acknowledge(self, count: int, now: float) -> bool:
        """Returns whether that is news."""
        if count > self._sent:
            raise FormatError("a frame acknowledges more than was sent")
        done = [batch for batch in self._batches if batch.number < count]
        self._batches = self._batches[len(done) :]
        for batch in done:
            if batch.size >= self._pace.large:
                measured = self._rate / 2 if batch.sent_at is None else batch.size / max(now - batch.sent_at, 1e-6)
                self._rate = max(measured, self._pace.first_rate / _SLOWEST)
        if done:
            self._slowness = 1
            self._wait_from(now)
        return bool(done)

    def _wait_from(self, now: float) -> None:
        slowness = self._slowness if self._batches else _SLOWEST
        self.repeat_at = now + slowness * self._pace.patience + self.transfer_seconds
