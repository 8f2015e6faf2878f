"""One end of the link with one peer: a thread that pushes frames, and another that pulls them.

Whatever arrives is taken off the engine at once, and so is acknowledged even while its party
trains. A local engine needs none of that, and there a frame is fetched only when it is asked for.
A quiet link sends heartbeats, which keep its connections open and show that this party lives.
"""

import itertools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import nullcontext
from functools import partial

from federatedml.buffers import Buffer
from federatedml.errors import FlasheError, FormatError
from federatedml.framework.wire._channel import Engine, FaultError, Lane
from federatedml.framework.wire._frames import Batch, Frame, Pace, Window, messages_in, tags_of
from federatedml.framework.wire._messages import MAX_MESSAGE_BYTES, as_numbers, numbers_in
from federatedml.framework.wire._spool import Allowance, Spool
from federatedml.secureprotol.span import MAX_CLIENTS

logger = logging.getLogger(__name__)


class Peer:
    """All state is guarded by the lock of `changed`, which callers hold and which is told of every arrival."""

    def __init__(
        self,
        engine: Engine,
        number: int,
        name: str,
        pace: Pace,
        allowance: Allowance,
        lock: threading.Lock,
        changed: threading.Condition,
        beats_every: float,
    ) -> None:
        self._engine, self._number, self._name, self._pace = engine, number, name, pace
        self._changed, self._to_push, self._to_pull = changed, threading.Condition(lock), threading.Condition(lock)
        self._outbox = deque[Frame]()  # each holds a whole message
        self._allowance, self._beats_every = allowance, beats_every
        self._rest = Frame()  # of the message that is being cut into frames
        self._window = Window(pace)
        allowance.windows.append(self._window)
        self.progress_at = self._heard_at = self._beat_from = time.monotonic()
        self.frames_heard = 0
        self.misses: list[int] = []  # the clients that it says have gone quiet
        self._our_misses, self._is_listening = b"", False
        self.inboxes = {lane: Spool(allowance) for lane in Lane}
        self._asked: set[Lane] = set()
        self._received = 0  # batches
        self._lacks = 0  # as in a `Frame`
        self._bytes_owed, self._acknowledge_at = 0, math.inf
        self._errors: dict[str, Exception] = {}  # the engine's latest, for "sending" and "receiving"
        self.failure: FlasheError | None = None
        self._is_closed = self.has_left = self._is_in_push = False
        self.pusher = threading.Thread(target=self._reporting, args=[self._keep_pushing], daemon=True)
        self.pusher.start()
        self.puller = threading.Thread(target=self._reporting, args=[self._keep_pulling], daemon=True)
        self.puller.start()

    def send(self, lane: int, data: Buffer) -> None:
        if not self.is_owed:
            self.progress_at = time.monotonic()
        self._outbox.append(Frame(lane, data=memoryview(data)))
        self._to_push.notify()

    def ask(self, lane: Lane) -> None:
        if not self.inboxes[lane] and lane not in self._asked:
            self._asked.add(lane)
            self._to_pull.notify()

    def listen(self) -> bool:
        """Returns whether a heartbeat would be heard. On a local engine, none is behind a message that lies unread."""
        if not any(self.inboxes.values()):
            self._is_listening = True
            self._to_pull.notify()
        return not self.has_left and bool(self._is_listening or self._asked or not self._engine.is_local)

    def tell_of_missing(self, clients: Collection[int]) -> None:
        self._our_misses, self._beat_from = as_numbers(sorted(clients)), -math.inf
        self._to_push.notify()

    def close(self) -> None:
        self._is_closed = True
        self._to_push.notify()
        self._to_pull.notify()

    @property
    def is_owed(self) -> bool:
        """Whether a message to it is still on its way."""
        is_waiting = self._outbox or self._rest.data or self._window.in_flight
        return bool(is_waiting) and not self.has_left

    @property
    def is_pushing(self) -> bool:
        return bool(self._outbox or self._rest.data or self._is_in_push) and not self.has_left

    def stalls_at(self, patience: float) -> float:
        return self.progress_at + patience + (0 if self._engine.is_local else self._window.transfer_seconds)

    def trouble(self) -> str | None:
        facts = [f"{what} fails with {_named(error)}" for what, error in self._errors.items()]
        if self.is_owed and time.monotonic() > self.stalls_at(self._pace.patience):
            facts.insert(
                0, f"a message to {self._name} could not be delivered for {time.monotonic() - self.progress_at:.0f} s"
            )
        return ", and ".join(facts) or None

    def _reporting(self, work: Callable[[], None]) -> None:
        """Whatever ends a thread is raised to the next caller of `receive`."""
        try:
            work()
            return
        except FormatError as error:
            failure: FlasheError = FaultError(self._number, f"{self._name} sent bad bytes: {error}")
        except FlasheError as error:
            failure = error
        except Exception as error:
            failure = FlasheError(f"this end of the link with {self._name} failed: {error!r}")
            failure.__cause__ = error  # by which its text is kept from other parties
        with self._changed:
            self.failure = failure
            self._changed.notify_all()

    # ---- Pushing ----

    def _keep_pushing(self) -> None:
        is_last = False
        while not is_last:
            with self._to_push:
                self._is_in_push = False
                self._changed.notify_all()
                while not (batches := self._due()) and not self._is_closed:
                    self._to_push.wait(min(self._next_look - time.monotonic(), 3600))
                is_last, self._is_in_push = self._is_closed, True
                if is_last and self._beats_every < math.inf:  # or the peer would take us for dead
                    batches.append(self._window.add([Frame(is_cut=True)], time.monotonic()))
                news = self._received, self._lacks
            while batches:
                self._push(batches.pop(0), *news)

    @property
    def _repeat_at(self) -> float:
        return math.inf if self._engine.is_local or self.has_left else self._window.repeat_at

    @property
    def _beat_at(self) -> float:
        """Heartbeats are sent again until they are acknowledged, so they slow down for a peer that seems dead."""
        unheard = 0 if self._engine.is_local else self._beat_from - self._heard_at - self._pace.missing_after
        return math.inf if self.has_left else self._beat_from + max(self._beats_every, unheard / 4)

    @property
    def _is_held_back(self) -> bool:
        return self._engine.returns_at_once and self._allowance.is_in_flight

    @property
    def _next_look(self) -> float:
        waits_for_others = (self._outbox or self._rest.data) and self._is_held_back
        soon = time.monotonic() + self._pace.ack_delay / 10 if waits_for_others else math.inf
        return min(self._acknowledge_at, self._repeat_at, self._beat_at, soon)

    def _due(self) -> list[Batch]:
        now, room = time.monotonic(), 0 if self._is_held_back else self._window.room
        batches = self._window.repeat(now, can_hear=not self._lacks) if now >= self._repeat_at else []
        frames = list(itertools.islice(self._frames(), min(room, 1) if self._engine.is_local else room))
        is_urgent = bool(frames) or now >= self._acknowledge_at
        needs_probe = not self._engine.is_local and sum(len(frame.data) for frame in frames) >= self._pace.large
        if needs_probe or (not frames and (is_urgent or now >= self._beat_at)):
            frames.append(Frame(data=self._our_misses))
            self._beat_from = now
        if frames:
            batches.append(self._window.add(frames, now, is_urgent))
            self._bytes_owed, self._acknowledge_at = 0, math.inf
        return batches

    def _frames(self) -> Iterator[Frame]:
        while self._rest.data or self._outbox:
            if not self._rest.data:
                self._rest = self._outbox.popleft()
            whole, size = self._rest, self._pace.frame_bytes
            is_cut = len(whole.data) > size
            self._rest = whole._replace(data=whole.data[size:]) if is_cut else Frame()
            yield Frame(whole.lane, is_cut, whole.data[:size])

    def _push(self, batch: Batch, acknowledged: int, lacks: int) -> None:
        # Each push holds a copy of its frame, so pushers take turns.
        with self._allowance.turns.taken(self._pace.ack_delay) if batch.size >= self._pace.large else nullcontext():
            for tag, frame in batch.tagged(acknowledged, lacks):
                self._insist("sending", partial(self._engine.push, self._number, tag, frame))
                del frame
        if self._engine.is_local:
            with self._changed:
                self._note_acknowledged(batch.number + 1)

    def _note_acknowledged(self, count: int) -> None:
        if self._window.acknowledge(count, time.monotonic()):
            self.progress_at = time.monotonic()
            self._to_push.notify()
            self._changed.notify_all()

    # ---- Pulling ----

    def _keep_pulling(self) -> None:
        message: list[Buffer] = []
        while self._is_worth_pulling() and (frames := self._pull_batch()):
            with self._changed:
                self._take_in(frames, message)
            del frames

    def _is_worth_pulling(self) -> bool:
        with self._to_pull:
            if not self._engine.is_local:
                return not self.has_left  # even once closed, so that it ends with the peer's last frame
            self._to_pull.wait_for(lambda: self._asked or self._is_listening or self._is_closed)
            return not (self._is_closed or self.has_left)

    def _pull_batch(self) -> list[Frame]:
        """Nothing, if the channel was closed while the engine failed."""

        def pull(tag: str) -> Frame | None:
            data = self._insist("receiving", partial(self._engine.pull, self._number, tag))
            return None if data is None else Frame.from_bytes(data)

        if (last := pull(str(self._received))) is None:
            return []
        if last.before > self._pace.most_frames:
            raise FormatError("a batch has too many frames")
        with self._changed:
            self._note_heard(1 if last.before else 0)
            self._note_acknowledged(last.acknowledged)
            if last.lacks:
                self._window.want(last.acknowledged, last.lacks - 1, time.monotonic())
            if last.before:  # if the rest is slow to come, we say so
                self._acknowledge_at = min(self._acknowledge_at, time.monotonic() + self._pace.patience)
            if not self._engine.is_local:
                self._to_push.notify()
        frames: list[Frame] = []
        for tag in tags_of(self._received, last.before)[:-1]:
            if (frame := pull(tag)) is None:
                return []
            frames.append(frame)
            with self._changed:
                self._note_heard(min(len(frames) + 1, last.before))
        return [*frames, last]

    def _note_heard(self, lacks: int) -> None:
        self.frames_heard, self._heard_at, self._lacks = self.frames_heard + 1, time.monotonic(), lacks

    def _take_in(self, frames: list[Frame], message: list[Buffer]) -> None:
        self._received, self._lacks = self._received + 1, 0
        for frame in frames:
            if not frame.lane:
                self.has_left, self.misses = frame.is_cut, numbers_in(frame.data[: 8 * MAX_CLIENTS])
                continue
            message.append(frame.data)
            if sum(map(len, message)) > MAX_MESSAGE_BYTES:
                raise FormatError(f"its message is over the limit of {MAX_MESSAGE_BYTES} bytes")
            if not frame.is_cut:
                for lane, data in messages_in(frame.lane, b"".join(message) if len(message) > 1 else message[0]):
                    self.inboxes[lane].append(data)
                    self._asked.discard(lane)
                self._is_listening = False
                message.clear()
            self._bytes_owed += len(frame.data)
        if self._bytes_owed and not self._engine.is_local:
            delay = 0 if self._bytes_owed >= self._pace.large else self._pace.ack_delay
            self._acknowledge_at = min(self._acknowledge_at, time.monotonic() + delay)
            self._to_push.notify()
        self._changed.notify_all()

    def _insist(self, what: str, call: Callable[[], bytes | None]) -> bytes | None:
        """Engines reconnect when they are called again. It is for the protocol's deadlines to give up."""
        while True:
            try:
                result = call()
            except Exception as error:
                if self._is_closed:
                    return None
                with self._changed:
                    is_first, self._errors[what] = what not in self._errors, error
                if is_first:
                    logger.warning("on the link with %s, %s failed and is tried again: %r", self._name, what, error)
                else:
                    time.sleep(self._pace.ack_delay)
            else:
                with self._changed:
                    self._errors.pop(what, None)
                return result


def _named(error: Exception) -> str:
    return str(error) if isinstance(error, FlasheError) else type(error).__name__
