"""The executor, on each client: it turns local training into a round of the federation."""

import logging
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from federatedml.checks import whole
from federatedml.encoding import Codec, Quantizer, Unquantized, select
from federatedml.encoding import _aciq as aciq
from federatedml.errors import IntegrityError
from federatedml.framework.client._exchange import Exchange, FellBehindError, Sum, announce
from federatedml.framework.client._initializer import initialize
from federatedml.framework.client._lookahead import Lookahead
from federatedml.framework.client._model import Model
from federatedml.framework.client._selection import Dense, Sparse
from federatedml.framework.client._session import Session
from federatedml.framework.job import Plan, Settings, Site, Terms
from federatedml.framework.progress import with_progress
from federatedml.framework.wire import Bye, Link, Piece, Snapshot, Weights
from federatedml.kernel import Array
from federatedml.secureprotol.span import Span, Stream
from federatedml.threads import cores, ordered_map

logger = logging.getLogger(__name__)

_THREADED_FROM = 2**22  # values; below this, starting threads costs more than it saves


@dataclass
class ClientRound:
    round: int
    loss: float | None = None  # the participants' weighted mean; None if we only caught up to this round
    participants: tuple[int, ...] = ()
    masking: str = "none"
    clipped: float = 0.0
    bytes_up: int = 0
    bytes_down: int = 0
    train_s: float = 0.0
    encrypt_s: float = 0.0
    decrypt_s: float = 0.0
    wait_s: float = 0.0


def start_client(link: Link, settings: Settings, rounds: int, model: Model, samples: int, site: Site) -> "Executor":
    link.timeout = 2 * settings.setup_timeout  # longer than the arbiter's, whose error names the silent party
    plan = Plan(Terms(settings, rounds, model.tensors), link.parties)
    return Executor(link, initialize(link, plan, model, site), model, samples)


class Executor:
    def __init__(self, link: Link, session: Session, model: Model, samples: int) -> None:
        self._link, self._session, self._model = link, session, model
        self.plan = plan = session.plan
        self._layout, self._settings = plan.layout, plan.settings
        self._lookahead = Lookahead(link, session)
        self._threads = cores() if plan.layout.size >= _THREADED_FROM and session.cipher.has_masks else 1
        self.round = 0

        self._global = np.empty(plan.layout.size, plan.layout.dtype)  # the last good model
        model.read(self._global)
        self._update = np.empty_like(self._global)  # ours on the way up, the mean on the way down
        self._carries = plan.settings.sparse or plan.settings.clipping == "aciq"
        self._residual = np.zeros(plan.layout.size if self._carries else 0, plan.layout.dtype)
        self._thresholds = np.zeros(len(plan.layout.tensors))
        self._closing_due = plan.has_closing

        self._samples = whole("the number of training samples", samples, 1, 2**40)
        self._all_samples = float(self._sum(Stream.SAMPLES, [self._samples]).values[0])
        self._weight = self._samples / self._all_samples
        session.history.append(session.transcript)
        # The arbiter may spend a timeout on each step of a round, and a round more to fetch us a snapshot.
        link.timeout = plan.settings.round_timeout * (6 if plan.allows_dropouts else 2)
        link.setting = "round_timeout"

    @property
    def finished(self) -> bool:
        return self.round >= self.plan.rounds

    def aggregate(self, loss: float) -> ClientRound:
        """Replace the locally trained model with the global one. On an error, put back the last good one."""
        link = self._link
        self.round += 1
        record = ClientRound(self.round)
        sent, received, waited = link.bytes_sent, link.bytes_received, link.waited
        try:
            self._take_part(loss, record)
        except FellBehindError as behind:
            self._catch_up(behind.snapshot)
            record = ClientRound(self.round)
        finally:
            self._model.write(self._global)
            self._lookahead.forget(self.round)
        record.bytes_up, record.bytes_down = link.bytes_sent - sent, link.bytes_received - received
        record.wait_s = link.waited - waited
        return record

    def finish(self) -> None:
        if self._closing_due:
            self.round += 1
            self._sum(Stream.CLOSING, [0])
        self._link.send(Bye())
        self._link.flush()

    def _take_part(self, loss: float, record: ClientRound) -> None:
        """Algorithm 1's ClientTrainIter, from the end of local training."""
        update, me = self._update, self._session.client
        with self._timed(record, "encrypt_s"):
            self._session.bind(self._global)
            self._model.read(update)
            update -= self._global
            if self._carries:
                update += self._residual
            peaks = self._layout.peaks(update)
            residual = np.zeros(len(self._residual), update.dtype)
            selection = self._sparsify(update, residual)
            clipped = self._clip(update, residual)
            codec, invited = self._agree(peaks, selection)

            side = [self._samples, self._weight * loss, self._weight * clipped]
            exchange = Exchange(self._link, self._session, Stream.LOSS, self.round, side)
            if me in invited:
                spans = selection.spans([me])
                exchange.offer(pieces=self._encrypt(spans, selection, codec), count=len(spans))

        with self._timed(record, "decrypt_s"):
            self._lookahead.after_upload(self.round, selection, invited)
            total = exchange.total()
            self._lookahead.during_download(self.round)
            share = total.values[0] / self._all_samples
            self._decrypt(total, selection, codec, share)
            self._session.remember(total.message)
            self._session.history.append(self._session.transcript)

            self._global += update
            if me in total.participants:
                self._residual = residual
            if self._settings.clipping == "aciq":
                self._thresholds = aciq.fit(self._layout, update, self._settings.bits)

        record.participants, record.masking = total.participants, selection.masking.name.lower()
        record.loss, record.clipped = (total.values[1:] / share).tolist()
        if total.message.donor == me + 1:
            self._donate()

    def _sparsify(self, update: Array, residual: Array) -> Dense:
        if not self._settings.sparse:
            return Dense(self.plan, self.round)
        chosen = select(self._layout, update, self._settings.percent(self.round))
        np.multiply(update, ~chosen, out=residual)
        update -= residual
        return Sparse(self.plan, self.round, self._session.client, chosen, self._lookahead.order(self.round))

    def _clip(self, update: Array, residual: Array) -> float:
        if self.plan.sums_ranges(self.round):
            return 0.0
        return aciq.clip(self._layout, update, self._thresholds, residual)

    def _agree(self, peaks: Array, selection: Dense) -> tuple[Codec, Collection[int]]:
        """Settle ranges, positions and masking. Returns the round's codec, and who may upload."""
        plan, sums_ranges = self.plan, self.plan.sums_ranges(self.round)
        ranges = self._thresholds[self._layout.owners]
        invited: Collection[int] = range(plan.clients)
        if plan.agrees_first(self.round):
            self._lookahead.before_upload(self.round)
            opening = self._sum(Stream.RANGES, peaks * self._weight if sums_ranges else [0], selection.coded_positions)
            selection.learn(opening)
            ranges, invited = opening.values if sums_ranges else ranges, opening.participants
        if not self._session.cipher.encrypts:
            return Unquantized(self._weight), invited
        seed = [self.round, self._session.client]
        return Quantizer(self._layout, ranges, self._weight, self._settings.bits, plan.clients, seed), invited

    def _encrypt(self, spans: list[Span], selection: Dense, codec: Codec) -> Iterator[Piece]:
        def seal(span: Span) -> Piece:
            return self._session.seal(selection.take(codec, self._update, span), span)

        return with_progress(ordered_map(seal, spans, self._threads), len(spans), "encrypted")

    def _decrypt(self, total: Sum, selection: Dense, codec: Codec, share: float) -> None:
        """Leave the verified mean in `_update`."""

        def open_piece(received: tuple[Span, Piece]) -> None:
            span, piece = received
            selection.put(codec, partial(self._session.open, piece, span, total.senders), span, share, self._update)

        spans = selection.spans(total.participants)
        pieces = ((span, self._link.expect(Piece)) for span in spans)
        list(with_progress(ordered_map(open_piece, pieces, self._threads), len(spans), "decrypted"))
        selection.finish(codec, share, self._update)

    def _sum(self, stream: Stream, values: Array | list[int], positions: bytes = b"") -> Sum:
        exchange = Exchange(self._link, self._session, stream, self.round, values)
        exchange.offer(positions)
        total = exchange.total()
        self._session.remember(total.message)
        self._session.bind(total.values)
        return total

    def _donate(self) -> None:
        """Send what a client that fell behind needs in order to go on."""
        self._model.write(self._global)
        state = b"".join(self._session.history) + self._thresholds.astype("<f8").tobytes()
        snapshot, pieces = self._session.lock(self.round, [state, self._global.view(np.uint8).data])
        announce(self._link, snapshot, pieces, self._session)

    def _catch_up(self, snapshot: Snapshot) -> None:
        if not self.round <= snapshot.round_index <= self.plan.rounds:
            raise IntegrityError(f"in round {self.round} the arbiter sent the model of round {snapshot.round_index}")
        ends = np.cumsum(
            [len(self._session.transcript) * (snapshot.round_index + 1), self._thresholds.nbytes, self._global.nbytes]
        )
        pieces = (self._link.expect(Weights) for _ in range(snapshot.pieces))
        history, thresholds, weights = np.split(self._session.unlock(snapshot, pieces, ends[-1]), ends[:-1])
        self._session.adopt_history(history.tobytes())
        self._thresholds = thresholds.view("<f8").copy()
        self._global[:] = weights.view(self._global.dtype)
        logger.warning("the others went on without us in round %d; caught up to %d", self.round, snapshot.round_index)
        self.round = snapshot.round_index
        self._closing_due &= not self.finished

    @contextmanager
    def _timed(self, record: ClientRound, field: str) -> Iterator[None]:
        """Time our own work, less what the link spends waiting."""
        started, waited = time.perf_counter(), self._link.waited
        yield
        setattr(record, field, time.perf_counter() - started - (self._link.waited - waited))
