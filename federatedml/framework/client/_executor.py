"""The executor, on each client: it turns local training into a round of the federation."""

import logging
from dataclasses import dataclass

import numpy as np

from federatedml.checks import whole
from federatedml.encoding import Update
from federatedml.errors import IntegrityError
from federatedml.framework.client._exchange import Exchange, FellBehindError, announce
from federatedml.framework.client._initializer import initialize
from federatedml.framework.client._lookahead import Lookahead
from federatedml.framework.client._model import Model
from federatedml.framework.client._session import Session
from federatedml.framework.client._state import ClientState
from federatedml.framework.client._sums import Outcome, RoundSums
from federatedml.framework.job import Plan, Settings, Site, Terms
from federatedml.framework.wire import Bye, Link, Snapshot, Weights
from federatedml.secureprotol.schemes import Buffer
from federatedml.secureprotol.span import Stream

logger = logging.getLogger(__name__)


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
        self._lookahead = Lookahead(link, session)
        self.state = ClientState(0, np.empty(plan.layout.size, plan.layout.dtype), plan.format.first_memory())
        model.read(self.state.weights)
        self._update = np.empty_like(self.state.weights)
        self._closing_due = plan.has_closing

        samples = whole("the number of training samples", samples, 1, 2**40)
        everyone = Exchange(link, session, Stream.SAMPLES, 0, {"samples": samples}).settle()
        self._samples = samples, everyone.totals["samples"].item()
        session.end_round()
        # The arbiter may spend a timeout on each step of a round, and a round more to fetch us a snapshot.
        link.timeout = plan.settings.round_timeout * (6 if plan.allows_dropouts else 2)
        link.setting = "round_timeout"

    @property
    def finished(self) -> bool:
        return self.state.round >= self.plan.rounds

    def aggregate(self, loss: float) -> ClientRound:
        """Replace the locally trained model with the global one. On an error, put back the last good one."""
        link = self._link
        sent, received, waited = link.bytes_sent, link.bytes_received, link.waited
        try:
            record = self._take_part(loss)
        except FellBehindError as behind:
            self._catch_up(behind.snapshot)
            record = ClientRound(self.state.round)
        finally:
            self._model.write(self.state.weights)
            self._lookahead.forget(self.state.round)
        record.bytes_up, record.bytes_down = link.bytes_sent - sent, link.bytes_received - received
        record.wait_s = link.waited - waited
        return record

    def finish(self) -> None:
        if self._closing_due:
            Exchange(self._link, self._session, Stream.CLOSING, self.state.round + 1, {}).settle()
        self._link.send(Bye())
        self._link.flush()

    def _take_part(self, loss: float) -> ClientRound:
        """Algorithm 1's ClientTrainIter, from the end of local training."""
        state, session, started = self.state, self._session, self._link.own_time()
        session.bind(state.shared())

        # The update is the local model less the global one.
        update = Update(self.plan.layout, self._update)
        self._model.read(update.values)
        update.values -= state.weights

        # Encode, encrypt and upload it; download, decrypt and decode the sum.
        sums = RoundSums(self._link, session, self._lookahead, state.round + 1, self._samples, loss)
        changes = self.plan.format.average(update, state.memory, sums)

        # Apply the mean.
        total = sums.outcome.total
        state.advance(update.values, changes, took_part=session.client in total.participants)
        session.end_round()

        record = self._record(sums.outcome, started)
        if total.message.donor == session.client:
            self._donate()
        return record

    def _record(self, outcome: Outcome, started: float) -> ClientRound:
        masking = outcome.masking.name.lower()
        record = ClientRound(self.state.round, outcome.loss, outcome.total.participants, masking, outcome.clipped)
        record.encrypt_s, record.decrypt_s = outcome.uploaded_at - started, self._link.own_time() - outcome.uploaded_at
        return record

    def _donate(self) -> None:
        """Send what a client that fell behind needs in order to go on."""
        self._model.write(self.state.weights)
        parts: list[Buffer] = [
            b"".join(self._session.history),
            *(array.view(np.uint8).data for array in self.state.shared()),
        ]
        announce(self._link, *self._session.lock(self.state.round, parts), self._session)

    def _catch_up(self, snapshot: Snapshot) -> None:
        missed = self.state.round + 1
        if not missed <= snapshot.round_index <= self.plan.rounds:
            raise IntegrityError(f"in round {missed} the arbiter sent the model of round {snapshot.round_index}")
        history_size = len(self._session.transcript) * (snapshot.round_index + 1)
        pieces = (self._link.expect(Weights) for _ in range(snapshot.pieces))
        data = self._session.unlock(snapshot, pieces, history_size + sum(part.nbytes for part in self.state.shared()))
        self._session.adopt_history(data[:history_size].tobytes())
        self.state.adopt(snapshot.round_index, data[history_size:])
        logger.warning("the others went on without us in round %d; caught up to %d", missed, snapshot.round_index)
        if self.finished:
            self._closing_due = False
