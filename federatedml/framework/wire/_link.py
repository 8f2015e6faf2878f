"""Messages over a channel: deadlines, failures that name a party, and counts of bytes and time."""

import time
import traceback
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from federatedml.errors import FlasheError, FormatError, IntegrityError, PeerError
from federatedml.framework.job import ARBITER, Parties
from federatedml.framework.wire._channel import Channel, Lane
from federatedml.framework.wire._messages import Abort, Message, Piece, Weights, decode, encode

M = TypeVar("M", bound=Message)

_LAST_LOOK = 0.5  # seconds; a process that was paused past its deadline may have mail waiting
_ABORT_TIMEOUT = 5.0


class Link:
    def __init__(self, channel: Channel, parties: Parties, me: int, timeout: float) -> None:
        self.parties, self.me = parties, me
        self.timeout = timeout  # for sending, and for `expect`
        self.setting = "setup_timeout"  # the one to raise if a wait is too short
        self.chores: deque[Callable[[], None]] = deque()  # done one by one while nothing has arrived
        self.bytes_sent = self.bytes_received = 0
        self.waited = 0.0
        self._channel = channel

    def send(self, message: Message, peers: Collection[int] = (ARBITER,)) -> None:
        if failures := self.try_send(message, peers):
            raise next(iter(failures.values()))

    def try_send(self, message: Message, peers: Collection[int]) -> dict[int, PeerError]:
        """Send to every peer that can be reached, and return the others."""
        data, failures = encode(message), {}
        with self._waiting():
            for peer in peers:
                try:
                    self._channel.send(peer, _lane(type(message)), data, self.timeout)
                    self.bytes_sent += len(data)
                except PeerError as error:
                    failures[peer] = error
        return failures

    def receive(self, peers: Collection[int], lane: Lane, deadline: float) -> tuple[int, Message] | None:
        with self._waiting():
            got = self._channel.receive(peers, lane, 0) if self.chores else None
            while got is None and self.chores:
                self.chores.popleft()()
                got = self._channel.receive(peers, lane, 0)
            if got is None:
                got = self._channel.receive(peers, lane, max(0, deadline - time.monotonic()))
        if got is None:
            return None
        peer, data = got
        self.bytes_received += len(data)
        try:
            return peer, decode(data)
        except FormatError as error:
            raise FormatError(f"{self.parties.name(peer)} sent bad bytes: {error}") from None

    def expect(self, kind: type[M], peer: int = ARBITER) -> M:
        """The peer's next message, which has to be of this kind and in time."""
        message = self.next_from(peer, _lane(kind))
        if not isinstance(message, kind):
            raise self.surprise(peer, message)
        return message

    def next_from(self, peer: int, lane: Lane) -> Message:
        for patience in (self.timeout, _LAST_LOOK):
            if got := self.receive([peer], lane, time.monotonic() + patience):
                return got[1]
        raise self.silence([peer], "")

    def own_time(self) -> float:
        """A clock that stands still while we wait."""
        return time.perf_counter() - self.waited

    def silence(self, peers: Collection[int], when: str) -> PeerError:
        return PeerError(
            f"{self.parties.names(peers)} sent nothing for {self.timeout:g} s{when}: "
            f"see that party's log, or raise {self.setting} if it is only slow"
        )

    def surprise(self, peer: int, message: Message) -> FlasheError:
        if isinstance(message, Abort):
            reason = "".join(letter if letter.isprintable() else " " for letter in message.reason[:1000])
            return PeerError(f"{self.parties.name(peer)} stopped: {reason}")
        return PeerError(f"{self.parties.name(peer)} sent a {type(message).__name__} message out of turn")

    def flush(self) -> None:
        with self._waiting():
            self._channel.flush(self.timeout)

    def abort(self, error: BaseException, peers: Collection[int] | None = None) -> None:
        """Tell the others why we stop. Only our own errors are known to be free of secrets."""
        reason = str(error) if isinstance(error, FlasheError) else f"{type(error).__name__} (see its log)"
        data = encode(Abort(reason, isinstance(error, IntegrityError)))
        if peers is None:
            peers = range(len(self.parties.clients)) if self.me == ARBITER else [ARBITER]
        for peer in peers:
            for lane in Lane:
                with suppress(PeerError):
                    self._channel.send(peer, lane, data, _ABORT_TIMEOUT)
        with suppress(PeerError):
            self._channel.flush(_ABORT_TIMEOUT)

    @contextmanager
    def aborting_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.abort(error)
            _wipe_locals(error)
            raise

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.waited += time.perf_counter() - started


def _wipe_locals(error: BaseException | None) -> None:
    """FATE's launcher prints the local variables of a traceback, and ours may hold a key."""
    while error is not None:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__", "").startswith(("federatedml.", "Crypto.")):
                with suppress(RuntimeError):  # it is still running
                    frame.clear()
        error = error.__context__


def _lane(kind: type) -> Lane:
    return Lane.BULK if kind in (Piece, Weights) else Lane.CONTROL
