"""The one link that all of a program's aggregators share, for as long as the program runs.

Their calls then reach the arbiter in the order in which they were made, so it can tell at once if clients differ.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.util import Finalize
from typing import Any

from fate.arch import Context

from federatedml.errors import ConfigError, FlasheError, PeerError
from federatedml.federation import FateEngine, parties_of
from federatedml.framework.arbiter import CallServer
from federatedml.framework.client import Caller
from federatedml.framework.job import ARBITER, Parties, Settings
from federatedml.framework.wire import Link, ReliableChannel

_HAND_OVER = 10.0  # seconds

_lines: dict[tuple[Any, Parties], "Line"] = {}
_finding = threading.Lock()


def line_of(ctx: Context, ranks: Collection[int]) -> "Line":
    """Among the clients of these ranks."""
    with _finding:
        if (key := (ctx.federation, parties_of(ctx, ranks)[0])) not in _lines:
            _lines[key] = Line(ctx, ranks)
        return _lines[key]


class Line:
    """A failure is passed on to every party, and ends the link. If the program goes on, it gets a new one."""

    def __init__(self, ctx: Context, ranks: Collection[int]) -> None:
        self._ctx, self._ranks = ctx, ranks
        self._parties, self._me = parties_of(ctx, ranks)
        self._turn, self._is_open = threading.Lock(), False
        self._caller: Caller | None = None
        Finalize(None, self._leave, exitpriority=0)  # unlike atexit, this runs in a forked party too

    @contextmanager
    def as_client(self) -> Iterator[Caller]:
        with self._in_use():
            if self._caller is None:
                raise ConfigError("SecureAggregatorClient is for the guest and the hosts, and this is the arbiter")
            self._channel.pair_next()  # the call's name, and its first sum
            yield self._caller

    @contextmanager
    def as_server(self) -> Iterator[CallServer]:
        with self._in_use():
            if self._me != ARBITER:
                raise ConfigError(f"SecureAggregatorServer is for the arbiter, not {self._parties.name(self._me)}")
            yield self._server

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._turn:
            if not self._is_open:
                self._open()
            try:
                with self.link.aborting_on_error():
                    yield
            except BaseException:
                self._close()
                raise
            self._channel.hand_over(_HAND_OVER)  # the program may end, or use the engine itself

    def _open(self) -> None:
        where = self._parties, self._me, Settings.setup_timeout
        self._channel = ReliableChannel(FateEngine(self._ctx, self._ranks), *where)
        self.link, self._is_open = Link(self._channel, *where), True
        if self._me == ARBITER:
            self._server = CallServer(self.link)
        else:
            self._caller = Caller(self.link, before=self._caller)

    def _close(self) -> None:
        self._is_open = False
        self._channel.close()

    def _leave(self) -> None:
        """A party that expects another call then hears that none will come."""
        if self._is_open:
            peers = range(len(self._parties.clients)) if self._me == ARBITER else [ARBITER]
            with suppress(FlasheError):
                self.link.dismiss(peers, PeerError("its program ended after fewer calls of secure_aggregate"))
            self._close()
