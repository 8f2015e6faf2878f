"""The link that one call of `train` has."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from fate.arch import Context

from federatedml.errors import PeerError
from federatedml.federation import FateEngine, parties_of
from federatedml.framework.job import Settings
from federatedml.framework.wire import Channel, Engine, Link, ReliableChannel


class Linked:
    """Gives each call of `train` a link of its own, and tells the other parties if it fails."""

    ctx: Context
    aggregator: Any
    _runs = 0

    @contextmanager
    def _linked(self, timeout: float) -> Iterator[None]:
        self._runs += 1
        self._run_ctx = _context_of_run(self.ctx, self._runs)
        parties, me = parties_of(self.ctx)
        with closing(ReliableChannel(self._route_frames(FateEngine(self._run_ctx)), parties, me, timeout)) as channel:
            self._link = Link(self._route(channel), parties, me, timeout)
            with self._link.aborting_on_error():
                yield

    def _route(self, channel: Channel) -> Channel:
        """The simulator slows and delays messages here."""
        return channel

    def _route_frames(self, engine: Engine) -> Engine:
        """And emulates a distant peer here."""
        return engine


def tell_of_failure(ctx: Context, error: Exception) -> None:
    """For a client that fails before it has a trainer, so that the others do not wait for it."""
    where = (*parties_of(ctx), Settings.setup_timeout)
    with suppress(PeerError), closing(ReliableChannel(FateEngine(_context_of_run(ctx, 1)), *where)) as channel:
        Link(channel, *where).abort(error)


def _context_of_run(ctx: Context, number: int) -> Context:
    return ctx.sub_ctx("flashe").indexed_ctx(number)
