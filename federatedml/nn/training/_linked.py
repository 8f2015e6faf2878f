"""The link that one call of `train` has."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from typing import Any

from fate.arch import Context

from federatedml.errors import PeerError
from federatedml.federation import FateEngine, parties_of
from federatedml.framework.job import Settings
from federatedml.framework.wire import Channel, Engine, Link, Pace, ReliableChannel
from federatedml.nn.training._orphans import stopping_orphans


class Linked:
    """Gives each call of `train` a link of its own, and tells the other parties if it fails."""

    ctx: Context
    aggregator: Any
    _runs = 0

    @contextmanager
    def _linked(self, timeout: float, settings: Settings | None = None) -> Iterator[None]:
        """The arbiter has no `settings` yet."""
        self._runs += 1
        self._run_ctx = _context_of_run(self.ctx, self._runs)
        parties, me = parties_of(self.ctx)
        engine, pace = self._route_frames(FateEngine(self._run_ctx)), Pace()
        beats_every = settings.silence_timeout / 5 if settings and settings.silence_timeout else pace.heartbeat
        # Flow ends a job as soon as one task fails. So it hears nothing of a client that the others can do without,
        # and of any other party only once they have had time to name it.
        can_be_spared = settings and (settings.min_clients or math.inf) < len(parties.clients)
        with (
            nullcontext() if can_be_spared else stopping_orphans(after=pace.missing_after + 2 * pace.heartbeat),
            closing(ReliableChannel(engine, parties, me, timeout, pace, beats_every)) as channel,
        ):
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
