"""Frames, and the batches in which they are sent, acknowledged and sent again. docs/wire-format.md specifies them.

A receiver asks for a batch's last frame first. FATE's broker clients then read the whole batch in
one go, where for each frame in turn they would download all that is behind it, and put that back.
For the same reason only one large batch is in flight at a time.

The last frame of a large batch is empty. It is the probe that is sent again if no acknowledgement comes,
and the large frames follow only once the receiver says that it lacks them.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from federatedml.buffers import Buffer
from federatedml.errors import FormatError
from federatedml.framework.wire._channel import Lane
from federatedml.framework.wire._messages import PREAMBLE, require_preamble

_HEADER = struct.Struct("<5sBBHQH")
PAIR = max(Lane) + 1  # in place of a lane: two control messages, after the size of the first
_SLOWEST = 16  # the most by which waits grow while nothing is acknowledged


@dataclass(frozen=True)
class Pace:
    frame_bytes: int = 2**20 - 1024  # every engine takes this whole
    most_frames: int = 16  # in a batch
    batch_seconds: float = 2.0  # on a slower link, batches are cut to take about this long
    first_rate: float = 2**17  # bytes a second, until that is measured
    ack_delay: float = 0.5  # in which a reply may carry the acknowledgement of a small message
    patience: float = 4.0  # before a small batch is sent again
    heartbeat: float = 10.0  # after which a quiet link sends an empty frame

    @property
    def missing_after(self) -> float:
        return 6 * self.heartbeat

    @property
    def large(self) -> int:
        return self.frame_bytes // 16


class Frame(NamedTuple):
    lane: int = 0  # 0 if it is of no message. Its data then lists the clients that the arbiter misses
    is_cut: bool = False  # the next frame goes on with its message; or with no lane, the sender has closed
    data: Buffer = b""
    before: int = 0  # frames of its batch
    acknowledged: int = 0  # batches that its sender has received
    lacks: int = 0  # which frame of the next batch, from 1, its sender is waiting for; 0 if it has no probe of that

    def to_bytes(self) -> bytes:
        return _HEADER.pack(PREAMBLE, self.lane, self.is_cut, self.before, self.acknowledged, self.lacks) + self.data

    @classmethod
    def from_bytes(cls, data: bytes) -> "Frame":
        require_preamble(data, _HEADER.size)
        _, lane, is_cut, before, acknowledged, lacks = _HEADER.unpack_from(data)
        if lane > PAIR or is_cut > 1:
            raise FormatError("a frame is damaged")
        return cls(lane, bool(is_cut), memoryview(data)[_HEADER.size :], before, acknowledged, lacks)


def paired(first: Buffer, second: Buffer) -> bytes:
    return b"".join([len(first).to_bytes(8, "little"), first, second])


def messages_in(lane: int, data: Buffer) -> list[tuple[Lane, Buffer]]:
    if lane != PAIR:
        return [(Lane(lane), data)]
    if len(data) < (end := 8 + int.from_bytes(data[:8], "little")):
        raise FormatError("a frame is damaged")
    return [(Lane.CONTROL, data[8:end]), (Lane.CONTROL, data[end:])]


def tags_of(number: int, before: int) -> list[str]:
    return [*(f"{number}.{index}" for index in range(before)), str(number)]


@dataclass
class Batch:
    number: int
    frames: list[Frame]
    sent_at: float | None  # None once it has been sent again, when an acknowledgement says nothing of speed
    first: int = 0  # of the frames that are to be pushed

    @property
    def size(self) -> int:
        return sum(len(frame.data) for frame in self.frames[self.first :] if frame.lane)

    def tagged(self, acknowledged: int, lacks: int) -> Iterator[tuple[str, bytes]]:
        for before, tag in list(enumerate(tags_of(self.number, len(self.frames) - 1)))[self.first :]:
            yield tag, self.frames[before]._replace(before=before, acknowledged=acknowledged, lacks=lacks).to_bytes()


class Window:
    """The batches that a peer has yet to acknowledge, and when to send them again."""

    def __init__(self, pace: Pace) -> None:
        self._pace, self._rate, self._slowness = pace, pace.first_rate, 1
        self._batches: list[Batch] = []
        self._sent = 0
        self._wanted: int | None = None  # the frame of the oldest batch that the peer has said it lacks
        self._has_probed = False
        self.repeat_at = math.inf

    @property
    def in_flight(self) -> int:
        return sum(batch.size for batch in self._batches)

    @property
    def on_time(self) -> int:
        """The bytes in flight that are not overdue."""
        return sum(batch.size for batch in self._batches if batch.sent_at is not None)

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

    def add(self, frames: list[Frame], now: float, is_urgent: bool = True) -> Batch:
        """A heartbeat is not urgent: the peer's own next one acknowledges it."""
        was_idle = not self.in_flight
        batch = Batch(self._sent, frames, now)
        self._batches.append(batch)
        self._sent += 1
        if not is_urgent:
            self.repeat_at = min(self.repeat_at, now + 2 * self._pace.heartbeat if was_idle else math.inf)
            return batch
        if was_idle:
            self._slowness = 1
        if was_idle or batch.size >= self._pace.large:
            self._wait_from(now)
        return batch

    def repeat(self, now: float, can_hear: bool = True) -> list[Batch]:
        """While we wait for a lost frame ourselves, we cannot hear what the peer lacks, and so send everything."""
        again = []
        for index, batch in enumerate(self._batches):
            batch.sent_at, first = None, 0
            if batch.size >= self._pace.large and can_hear:
                probe = len(batch.frames) - 1
                first = probe if index or self._wanted is None else min(self._wanted, probe)
                self._has_probed = first == probe
            again.append(replace(batch, first=first))
        self._wanted, self._slowness = None, min(2 * self._slowness, _SLOWEST)
        self._wait_from(now)
        return again

    def want(self, number: int, index: int, now: float) -> None:
        """The peer lacks that frame of that batch. Until the batch is overdue, it may still be on its way."""
        if self._batches and self._batches[0].number == number:
            self._wanted = index
            if self._has_probed:
                self.repeat_at = now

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
            self._slowness, self._wanted = 1, None
            self._has_probed &= self.in_flight >= self._pace.large
            self._wait_from(now)
        return bool(done)

    def _wait_from(self, now: float) -> None:
        wait = self._slowness * self._pace.patience + self.transfer_seconds
        self.repeat_at = now + wait if self._batches else math.inf
