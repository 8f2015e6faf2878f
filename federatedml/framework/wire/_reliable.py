"""A `Channel` over any `Engine`."""

import math
import threading
import time
from collections.abc import Collection

from federatedml.buffers import Buffer
from federatedml.errors import PeerError
from federatedml.framework.job import ARBITER, Parties
from federatedml.framework.wire._channel import Engine, Lane
from federatedml.framework.wire._frames import PAIR, Pace, paired
from federatedml.framework.wire._peer import Peer
from federatedml.framework.wire._spool import Allowance, Outgoing
from federatedml.framework.wire._watch import Watch
from federatedml.heap import share_one_heap

_LAST_FRAMES = 2.0  # seconds in which a closed channel's last acknowledgements may leave


class ReliableChannel:
    def __init__(
        self,
        engine: Engine,
        parties: Parties,
        me: int,
        timeout: float,
        pace: Pace | None = None,
        beats_every: float | None = None,
    ) -> None:
        """`timeout` is for opening the engine's queues.

        With `beats_every` so many seconds at most, it sends heartbeats on any engine, and watches for its peers'.
        """
        self._engine, self._pace = engine, pace or Pace()
        beat = min(self._pace.heartbeat, beats_every or math.inf) if beats_every or not engine.is_local else math.inf
        numbers = range(len(parties.clients)) if me == ARBITER else [ARBITER]
        if me == ARBITER:
            share_one_heap(len(numbers))
        for number in numbers:
            _open(engine, number, parties.name(number), timeout)
        lock, allowance = threading.Lock(), Allowance()
        self._outgoing = Outgoing()
        self._holds_next = False
        self._held: tuple[int, Buffer] | None = None
        self._changed = threading.Condition(lock)
        self._peers = {
            number: Peer(engine, number, parties.name(number), self._pace, allowance, lock, self._changed, beat)
            for number in numbers
        }
        self._watch = Watch(self._peers, parties, self._pace, self._changed) if beats_every else None

    def pair_next(self) -> None:
        """Have the next two control messages share a frame, if nothing is waited for between them.

        An engine takes about as long for a small frame as for a large one.
        """
        self._holds_next = True

    def send(self, peer: int, lane: Lane, data: Buffer) -> None:
        if self._holds_next and lane is Lane.CONTROL:
            self._holds_next, self._held = False, (peer, data)
        elif self._held and (peer, lane) == (self._held[0], Lane.CONTROL):
            self._queue(peer, PAIR, paired(self._held[1], data))
            self._held = None
        else:
            self._release()
            self._queue(peer, lane, data)

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, Buffer] | None:
        def ready() -> list[int]:
            return [number for number in peers if self._peers[number].inboxes[lane] or self._peers[number].failure]

        self._release()
        with self._changed:
            for number in peers:
                self._peers[number].ask(lane)
            if not (numbers := self._changed.wait_for(ready, timeout)):
                return None
            peer = self._peers[numbers[0]]
            if peer.failure and not peer.inboxes[lane]:
                raise peer.failure
            return numbers[0], peer.inboxes[lane].popleft()

    def flush(self, patience: float) -> None:
        self._release()
        earliest = time.monotonic() + patience
        with self._changed:
            while owed := [max(earliest, peer.stalls_at(patience)) for peer in self._peers.values() if peer.is_owed]:
                if max(owed) <= time.monotonic():
                    return
                self._changed.wait(max(owed) - time.monotonic())

    def hand_over(self, timeout: float) -> None:
        """Wait until every message would outlive this process. On most engines that takes no round trip."""
        self._release()
        if self._engine.returns_at_once:
            self.flush(timeout)
        with self._changed:
            self._changed.wait_for(lambda: not any(peer.is_pushing for peer in self._peers.values()), timeout)

    def trouble(self, peer: int) -> str | None:
        with self._changed:
            return self._peers[peer].trouble()

    def quiet(self, peer: int) -> float | None:
        return self._watch.quiet[peer] if self._watch and self._peers[peer].frames_heard else None

    def close(self) -> None:
        """A thread that the engine has blocked ends with the process."""
        if self._watch:
            self._watch.close()
        with self._changed:
            for peer in self._peers.values():
                peer.close()
        deadline = time.monotonic() + _LAST_FRAMES
        for peer in self._peers.values():
            peer.pusher.join(max(0, deadline - time.monotonic()))
        if self._engine.returns_at_once:  # our last acknowledgements have not left yet
            with self._changed:
                self._changed.wait_for(lambda: all(one.has_left for one in self._peers.values()), self._pace.patience)
        self._engine.close()
        for peer in self._peers.values() if self._engine.is_local else ():
            peer.puller.join(max(0, deadline - time.monotonic()))  # or it could be inside LMDB as Python exits

    def _release(self) -> None:
        held, self._held, self._holds_next = self._held, None, False
        if held:
            self._queue(held[0], Lane.CONTROL, held[1])

    def _queue(self, peer: int, lane: int, data: Buffer) -> None:
        kept = self._outgoing.keep(data)
        with self._changed:
            self._peers[peer].send(lane, kept)


def _open(engine: Engine, peer: int, name: str, timeout: float) -> None:
    """Engines set queues up without a lock or a deadline. So one thread does it, and is waited for."""
    errors: list[Exception] = []

    def attempt() -> None:
        try:
            engine.open(peer)
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(timeout)
    if thread.is_alive():
        raise PeerError(f"the federation engine did not open the link to {name} in {timeout:g} s")
    if errors:
        reason = str(errors[0]) if isinstance(errors[0], PeerError) else repr(errors[0])
        raise PeerError(f"the federation engine could not open the link to {name}: {reason}") from errors[0]
