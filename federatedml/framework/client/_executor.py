"""The executor, on each client: it turns local training into a round of the federation."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from federatedml.checks import whole
from federatedml.encoding import Figures, Update, raw_bytes
from federatedml.errors import IntegrityError, PeerError
from federatedml.framework.client._exchange import Exchange, FellBehindError, Quorum, announce
from federatedml.framework.client._initializer import initialize
from federatedml.framework.client._lookahead import Lookahead
from federatedml.framework.client._model import Model
from federatedml.framework.client._proof import Proof, drift
from federatedml.framework.client._resume import Resume, Reunion
from federatedml.framework.client._session import Session
from federatedml.framework.client._state import ClientState
from federatedml.framework.client._sums import Outcome, RedoError, RoundSums, Turn
from federatedml.framework.client._untrained import Untrained
from federatedml.framework.job import Plan, Settings, Site, Terms
from federatedml.framework.wire import Bye, Link, Snapshot, Weights
from federatedml.kernel import Array
from federatedml.secureprotol.schemes import Buffer
from federatedml.secureprotol.span import MAX_ATTEMPTS, Stream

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


def start_client(
    link: Link, settings: Settings, rounds: int, model: Model, samples: int, site: Site, resume: Resume | None = None
) -> "Executor":
    link.timeout = 2 * settings.setup_timeout  # longer than the arbiter's, whose error names the silent party
    plan = Plan(Terms(settings, rounds, model.tensors, None if resume is None else resume.round), link.parties)
    return Executor(link, initialize(link, plan, model, site), model, samples, resume)


class Executor:
    def __init__(self, link: Link, session: Session, model: Model, samples: int, resume: Resume | None) -> None:
        self._link, self._session, self._model = link, session, model
        self.plan = plan = session.plan
        self.is_pinned = session.is_pinned
        self._lookahead = Lookahead(link, session)
        self.state = ClientState.of(model, plan)
        self._update = np.empty_like(self.state.weights)

        self._samples = whole("the number of training samples", samples, 1, 2**40)
        reunion = None if resume is None else Reunion(link, session, model, self.state, resume)
        figures: Figures = {"samples": samples, "proof": reunion.proof.figures if reunion else []}
        everyone = Exchange(link, session, Stream.SAMPLES, 0, figures).settle()
        self._all_samples = everyone.totals["samples"].item()
        if reunion:
            reunion.settle(everyone, samples / self._all_samples)
        session.end_round()
        # The arbiter may spend a timeout on each step of a round, and a round more to fetch us a snapshot.
        link.timeout = plan.settings.round_timeout * (6 if plan.allows_dropouts else 2)
        link.setting, link.checks_sent = "round_timeout", plan.allows_dropouts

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
            self.state.put_into(self._model)
            self._lookahead.forget(self.state.round)
        record.bytes_up, record.bytes_down = link.bytes_sent - sent, link.bytes_received - received
        record.wait_s = link.waited - waited
        return record

    def finish(self) -> None:
        """Prove that the whole model, averaged or not, is the one that the others hold."""
        proof = Proof(self._session, self._model.digests(["parameter", "buffer", "frozen", "extra", "late"]))
        in_last_sum = np.flatnonzero(self.state.senders).tolist()
        quorum, figures = Quorum(self.plan.closing_quorum(len(in_last_sum)), in_last_sum), {"proof": proof.figures}
        closing = Exchange(self._link, self._session, Stream.CLOSING, self.plan.rounds + 1, figures, quorum)
        if differing := proof.differing(closing.settle()):
            raise drift(differing)
        self._link.send(Bye())
        self._link.flush()

    def stored_state(self, is_saved_whole: bool) -> dict[str, Array]:
        """What a checkpoint needs beside the file of the model as it now is, which may leave parameters out."""
        return self.state.stored(ClientState.of(self._model, self.plan) if is_saved_whole else None)

    def _take_part(self, loss: float) -> ClientRound:
        started = self._link.own_time()
        self._session.bind(self.state.shared())
        untrained = Untrained(self._session, self._model, self.state)
        eligible: Collection[int] = range(self.plan.clients)
        for attempt in range(MAX_ATTEMPTS):
            turn = Turn(self.state.round + 1, attempt, eligible, self._samples, self._all_samples, loss, untrained)
            try:
                outcome = self._round(turn)
                break
            except RedoError as redo:
                eligible = redo.left
        else:
            raise PeerError(f"clients dropped out of round {self.state.round + 1} {MAX_ATTEMPTS} times over")
        record = self._record(outcome, started)
        if outcome.total.message.donor == self._session.client:
            self._donate()
        return record

    def _round(self, turn: Turn) -> Outcome:
        """Algorithm 1's ClientTrainIter, from the end of local training."""
        state, session = self.state, self._session

        # The update is the local model less the global one.
        update = Update(self.plan.layout, self._update)
        self._model.read(update.values)
        update.values -= state.weights

        # Encode, encrypt and upload it; download, decrypt and decode the sum.
        sums = RoundSums(self._link, session, self._lookahead, turn)
        changes = self.plan.format.average(update, state.memory, sums)

        # Apply the mean.
        state.advance(update.values, sums.outcome.buffers, changes, sums.outcome.total.participants, session.client)
        session.end_round()
        return sums.outcome

    def _record(self, outcome: Outcome, started: float) -> ClientRound:
        loss, clipped = (float(np.sum(outcome.means.get(name, 0))) for name in ("loss", "clipped"))
        record = ClientRound(self.state.round, loss, outcome.total.participants, outcome.masking.name.lower(), clipped)
        record.encrypt_s, record.decrypt_s = outcome.uploaded_at - started, self._link.own_time() - outcome.uploaded_at
        return record

    def _donate(self) -> None:
        """Send what a client that fell behind needs in order to go on."""
        self.state.put_into(self._model)
        parts: list[Buffer] = [b"".join(self._session.history), *(raw_bytes(part).data for part in self.state.shared())]
        announce(self._link, *self._session.lock(self.state.round, parts), self._session)

    def _catch_up(self, snapshot: Snapshot) -> None:
        missed = self.state.round + 1
        if not missed <= snapshot.round_index <= self.plan.rounds:
            raise IntegrityError(f"in round {missed} the arbiter sent the model of round {snapshot.round_index}")
        history_size = len(self._session.transcript) * (snapshot.round_index - self.plan.rounds_done + 1)
        data = self._session.unlock(snapshot, (self._link.expect(Weights) for _ in range(snapshot.pieces)))
        self._session.adopt_history(data[:history_size].tobytes())
        self.state = self.state.adopted(snapshot.round_index, data[history_size:])
        logger.warning("the others went on without us in round %d; caught up to %d", missed, snapshot.round_index)
