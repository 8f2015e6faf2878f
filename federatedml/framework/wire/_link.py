"""Messages over a channel: deadlines, failures that name a party, and counts of bytes and time."""

import itertools
import time
import traceback
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from federatedml.buffers import Buffer
from federatedml.checks import printable
from federatedml.errors import DataError, FlasheError, FormatError, PeerError, TrainingDataError
from federatedml.framework.job import ARBITER, Parties
from federatedml.framework.wire._channel import Channel, FaultError, Lane
from federatedml.framework.wire._frames import Pace
from federatedml.framework.wire._messages import Abort, Message, Piece, Weights, decode, encode

M = TypeVar("M", bound=Message)

_LAST_LOOK = 0.5  # seconds; a process that was paused past its deadline may have mail waiting
_LINGER = 10.0  # seconds
_LOOKS = 8  # in one `silence_timeout`


class Link:
    """One party's connection with its peers, for one run."""

    def __init__(self, channel: Channel, parties: Parties, me: int, timeout: float) -> None:
        self.parties, self.me = parties, me
        self.timeout = timeout  # for `expect`
        self.setting = "setup_timeout"  # the one to raise if a wait is too short
        self.silence_timeout: float | None = None  # without a sign of life, after which a peer is not waited for
        self.chores: deque[Callable[[], None]] = deque()  # done one by one while nothing has arrived
        self.checks_sent = False  # with a checksum, by which the arbiter can put damage down to its sender
        self.on_receipt: Callable[[Message, Buffer], None] = lambda message, data: None
        self.bytes_sent = self.bytes_received = 0
        self.waited = 0.0
        self._channel = channel

    @property
    def bytes_moved(self) -> int:
        return self.bytes_sent + self.bytes_received

    def send(self, message: Message, peers: Collection[int] = (ARBITER,)) -> None:
        data = encode(message, self.checks_sent)
        with self._waiting():
            for peer in peers:
                self._channel.send(peer, _lane(type(message)), data)
                self.bytes_sent += len(data)

    def receive(
        self, peers: Collection[int], lane: Lane, deadline: float, is_hopeless: Callable[[], bool] | None = None
    ) -> tuple[int, Message] | None:
        """Under `silence_timeout` the wait ends early once it `is_hopeless`: by default, when all peers are gone."""
        with self._waiting():
            got = self._channel.receive(peers, lane, 0) if self.chores else None
            while got is None and self.chores:
                self.chores.popleft()()
                got = self._channel.receive(peers, lane, 0)
            if got is None:
                got = self._wait(peers, lane, deadline, is_hopeless or (lambda: self.gone(peers) == set(peers)))
        if got is None:
            return None
        peer, data = got
        self.bytes_received += len(data)
        try:
            message = decode(data)
        except FormatError as error:
            raise self.fault(peer, f"sent bad bytes: {error}") from None
        self.on_receipt(message, data)
        return peer, message

    def gone(self, peers: Collection[int]) -> set[int]:
        limit = self.silence_timeout
        return {peer for peer in peers if limit and (self._channel.quiet(peer) or 0) >= limit}

    def expect(self, kind: type[M], peer: int = ARBITER) -> M:
        """The peer's next message, which has to be of this kind and in time."""
        message = self.next_from(peer, _lane(kind))
        if not isinstance(message, kind):
            raise self.surprise(peer, message)
        return message

    def collect(self, kind: type[M], peer: int) -> M:
        """A piece that was sent ahead of the message that announced it, and so has to be here already."""
        got = self.receive([peer], _lane(kind), time.monotonic())
        if got is None:
            raise self.fault(peer, "sent fewer pieces than it announced")
        if not isinstance(got[1], kind):
            raise self.surprise(peer, got[1])
        return got[1]

    def next_from(self, peer: int, lane: Lane) -> Message:
        for patience in (self.timeout, _LAST_LOOK):
            if got := self.receive([peer], lane, time.monotonic() + patience):
                return got[1]
        raise self.silence([peer], "")

    def own_time(self) -> float:
        """A clock that stands still while we wait."""
        return time.perf_counter() - self.waited

    def silence(self, peers: Collection[int], when: str) -> PeerError:
        quiet = {peer: self._channel.quiet(peer) for peer in peers}
        if dead := self.gone(peers) or [peer for peer in peers if (quiet[peer] or 0) >= Pace().missing_after]:
            seconds = min(quiet[peer] or 0 for peer in dead)
            return PeerError(
                f"{self.parties.names(dead)} sent nothing{when}, and has shown no sign of life for {seconds:.0f} s: "
                "its process has died, or its machine or link is down"
            )
        silent = f"{self.parties.names(peers)} sent nothing for {self.timeout:g} s{when}"
        if troubles := [trouble for peer in sorted(peers) if (trouble := self._channel.trouble(peer))]:
            return PeerError(f"{'; '.join(troubles)}. {silent}: that party, its broker or the network is down")
        if quiet and None not in quiet.values():
            silent += f", and last showed a sign of life {max(filter(None, quiet.values()), default=0):.0f} s ago"
        return PeerError(f"{silent}: see that party's log, or raise {self.setting} if it is only slow")

    def fault(self, peer: int, what: str) -> FaultError:
        return FaultError(peer, f"{self.parties.name(peer)} {what}")

    def surprise(self, peer: int, message: Message) -> FaultError:
        if isinstance(message, Abort):
            reason = printable(message.reason[:1000])
            return self.fault(peer, f"stopped: {reason}")
        return self.fault(peer, f"sent a {type(message).__name__} message out of turn")

    def flush(self) -> None:
        """Give our last messages time to arrive. Nothing depends on them but how soon the others can leave."""
        with self._waiting():
            self._channel.flush(_LINGER)

    def dismiss(self, peers: Collection[int], error: BaseException) -> None:
        """Tell them why it is over."""
        data = encode(Abort(_for_peers(error)))
        for peer, lane in itertools.product(peers, Lane):
            self._channel.send(peer, lane, data)

    def abort(self, error: BaseException) -> None:
        with suppress(FlasheError):  # the disk may be full
            self.dismiss(range(len(self.parties.clients)) if self.me == ARBITER else [ARBITER], error)
        self.flush()

    @contextmanager
    def aborting_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.abort(error)
            _wipe_locals(error)
            raise

    def _wait(
        self, peers: Collection[int], lane: Lane, deadline: float, is_hopeless: Callable[[], bool]
    ) -> tuple[int, Buffer] | None:
        while self.silence_timeout and deadline - time.monotonic() > (glance := self.silence_timeout / _LOOKS):
            is_last = is_hopeless()
            if (got := self._channel.receive(peers, lane, 0 if is_last else min(glance, 1))) or is_last:
                return got
        return self._channel.receive(peers, lane, max(0, deadline - time.monotonic()))

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.waited += time.perf_counter() - started


def _for_peers(error: BaseException) -> str:
    """A foreign error may hold a secret, and one about data may quote a cell. So may an error that quotes either."""
    if not _can_be_told(error):
        return f"{type(error).__name__} (see its log)"
    text, cause = str(error), error.__cause__ or error.__context__
    while cause is not None:
        if not _can_be_told(cause):
            for quote in filter(None, (repr(cause), str(cause))):
                text = text.replace(quote, "(see its log)")
        cause = cause.__cause__ or cause.__context__
    return text


def _can_be_told(error: BaseException) -> bool:
    may_quote = isinstance(error, DataError) and not isinstance(error, TrainingDataError)
    return isinstance(error, FlasheError) and not may_quote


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
