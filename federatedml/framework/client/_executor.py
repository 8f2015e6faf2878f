"""The executor, on each client: it turns local training into a round of the federation."""

import itertools
import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from federatedml.checks import whole
from federatedml.encoding import Statistics, Step, Update
from federatedml.errors import IntegrityError, PeerError
from federatedml.framework.client._digest_check import DigestCheck, drift
from federatedml.framework.client._exchange import (
    CalledOffError,
    Exchange,
    FellBehindError,
    accept_roll,
    announce,
    answer_roll,
    exact_total,
)
from federatedml.framework.client._initializer import Alignment, initialize
from federatedml.framework.client._lookahead import Lookahead
from federatedml.framework.client._model import Model, TrainerHooks
from federatedml.framework.client._resume import Resume, ResumeAlignment
from federatedml.framework.client._session import ROUND_BYTES, Session
from federatedml.framework.client._state import ClientState
from federatedml.framework.client._sums import Outcome, RoundSums, Turn
from federatedml.framework.client._untrained import Untrained
from federatedml.framework.client._validator import Scores, Validator
from federatedml.framework.job import Plan, Settings, Site, Terms
from federatedml.framework.wire import Bye, Done, End, GiveUp, Link, Snapshot, Weights
from federatedml.kernel import Array
from federatedml.secureprotol.span import Stream

logger = logging.getLogger(__name__)


@dataclass
class ClientRound:
    round: int
    loss: float | None = None  # the participants' weighted mean; None if we got no sum of this round
    participants: tuple[int, ...] = ()
    masking: str = "none"
    clipped: float = 0.0
    bytes_up: int = 0
    bytes_down: int = 0
    train_s: float = 0.0
    encrypt_s: float = 0.0
    decrypt_s: float = 0.0
    wait_s: float = 0.0
    is_given_up: bool = False
    epsilon: float | None = None  # spent so far, under `privacy`, where there is no loss
    validation: Scores | None = None
    is_last: bool = False


def start_client(
    link: Link,
    settings: Settings,
    rounds: int,
    model: Model,
    samples: int,
    site: Site,
    resume: Resume | None = None,
    tools: TrainerHooks | None = None,
) -> "Executor":
    link.timeout = 2 * settings.setup_timeout  # longer than the arbiter's, whose error names the silent party
    plan = Plan(Terms(settings, rounds, model.tensors, None if resume is None else resume.round), link.parties)
    tools = tools or TrainerHooks()
    session = initialize(link, plan, site, tools.validate_every if tools.validate else 0)
    return Executor(link, session, model, samples, resume, tools)


class Executor:
    def __init__(
        self, link: Link, session: Session, model: Model, samples: int, resume: Resume | None, tools: TrainerHooks
    ) -> None:
        self._link, self._session, self._model = link, session, model
        self.plan = plan = session.plan
        self.is_pinned = session.is_pinned
        self._lookahead = Lookahead(link, session)
        self._judge = Validator(link, session, model, tools)
        self._samples = whole("the number of training samples", samples, 1, 2**40)

        start = (
            Alignment(link, session, model)
            if resume is None
            else ResumeAlignment(link, session, model, resume, samples)
        )
        figures: Statistics = {"samples": samples, "proof": start.proof.figures}
        everyone = Exchange(link, session, Stream.SAMPLES, 0, figures, range(plan.clients)).settle()
        self.state, self.all_samples = start.settle(everyone), everyone.totals["samples"].item()
        self.replaced = start.replaced  # the frozen tensors in which the sites differed
        if tools.fit:
            uploads = itertools.count(1)
            tools.fit(lambda values: exact_total(link, session, next(uploads), values))
            self.state.buffers |= model.read_buffers()
        self._update = np.empty_like(self.state.weights)
        self._end_round()
        # The arbiter may spend a timeout on each step of a round, and a round more to fetch us a snapshot.
        link.timeout = plan.settings.round_timeout * (6 if plan.allows_dropouts else 2)
        link.setting, link.checks_sent = "round_timeout", plan.allows_dropouts

    @property
    def finished(self) -> bool:
        return self.state.round >= self.plan.rounds or self.state.is_over

    def aggregate(self, loss: float, step: Step | None = None, wants_to_stop: bool = False) -> ClientRound:
        """Replace the locally trained model with the global one. On an error, put back the last good one."""
        link = self._link
        sent, received, waited = link.bytes_sent, link.bytes_received, link.waited
        try:
            record = self._take_part(loss, step, wants_to_stop)
        except BaseException:
            self.state.put_into(self._model)
            raise
        finally:
            self._lookahead.forget(self.state.round)
        record.bytes_up, record.bytes_down = link.bytes_sent - sent, link.bytes_received - received
        record.wait_s, record.is_last = link.waited - waited, self.finished
        return record

    def finish(self) -> None:
        """Prove that the whole model, averaged or not, is the one that the others hold."""
        if self.state.round < self.plan.rounds:
            self._link.send(Done())
            if self._link.expect(End).donor == self._session.client:
                self._donate()
        proof = DigestCheck(self._session, self._model.digests(["parameter", "buffer", "frozen", "extra", "late"]))
        # Every client should send the same, so a share needs no cover, and then no roll.
        figures, alone = {"proof": proof.figures}, [self._session.client]
        closing = Exchange(self._link, self._session, Stream.CLOSING, self.state.round + 1, figures, alone)
        closing.offer()
        quorum = self.plan.closing_quorum(np.flatnonzero(self.state.senders).tolist())
        if differing := proof.differing(closing.total(quorum)):
            raise drift(differing)
        self._link.send(Bye())
        self._link.flush()

    def stored_state(self, is_saved_whole: bool, has_frozen: bool) -> dict[str, Array]:
        """What a checkpoint needs beside the file of the model as it now is, which may leave parameters out."""
        stored = self.state.stored(ClientState.of(self._model, self.plan, {}) if is_saved_whole else None)
        return stored if has_frozen else {**stored, "frozen": np.frombuffer(self.state.frozen, np.uint8)}

    def _take_part(self, loss: float, step: Step | None, wants_to_stop: bool) -> ClientRound:
        started, round_index = self._link.own_time(), self.state.round + 1
        untrained = Untrained(self._session, self._model, self.state)
        try:
            roll = answer_roll(self._link, self._session, round_index)
        except FellBehindError as behind:
            return self._catch_up(behind.snapshot)
        for attempt in range(self.plan.attempts):
            turn = Turn(
                round_index, attempt, roll, self._samples, self.all_samples, loss, untrained, step, wants_to_stop
            )
            try:
                outcome = self._round(turn)
                break
            except CalledOffError as called_off:
                if isinstance(called_off.word, GiveUp):
                    return self._give_up(called_off.word)
                roll = accept_roll(self._session, called_off.word, roll)
        else:
            raise PeerError(f"clients dropped out of round {round_index} {self.plan.attempts} times over")
        record = self._record(outcome, started)
        self.state.is_over = bool(outcome.means["stop"].item())
        record.validation = self._judge.score(self.state, roll)
        self._end_round()
        if outcome.total.message.donor == self._session.client:
            self._donate()
        return record

    def _round(self, turn: Turn) -> Outcome:
        """Algorithm 1's ClientTrainIter, from the end of local training."""
        state, session = self.state, self._session

        # The update is the local model less the global one.
        read = partial(self._model.read, self._update, less=state.weights)
        update = Update(self.plan.layout, self._update, step=turn.step, read=read)
        update.read()

        # Encode, encrypt and upload it; download, decrypt and decode the sum.
        sums = RoundSums(self._link, session, self._lookahead, turn)
        changes = self.plan.format.average(update, state.format_state, sums)

        # Apply the mean.
        state.advance(update.values, sums.outcome.buffers, changes, sums.outcome.total.participants, session.client)
        return sums.outcome

    def _give_up(self, word: GiveUp) -> ClientRound:
        self.state.round += 1
        self.state.given_up += 1
        self._end_round()
        logger.warning("a client dropped out in the middle of round %d, which is given up", self.state.round)
        self._require_progress()
        if word.donor == self._session.client:
            self._donate()
        return ClientRound(self.state.round, is_given_up=True)

    def _require_progress(self) -> None:
        if 2 * self.state.given_up > self.plan.rounds - self.plan.rounds_done:
            raise PeerError(
                "more than half of the rounds had to be given up, since a client dropped out in the middle of each: "
                "the arbiter's log names it"
            )

    def _end_round(self) -> None:
        if self.finished:
            self._judge.restore_best(self.state)
        self.state.put_into(self._model)  # which rounds it to the model's types
        # Hashing the model takes time. It pays only if a client can be sent one, or a colluder forge one.
        if self.plan.allows_dropouts or self.plan.verdict.pairwise:
            self.state.fix()
        self._session.end_round(self.state.digest)

    def _record(self, outcome: Outcome, started: float) -> ClientRound:
        loss, clipped = outcome.means["loss"].item(), float(sum(outcome.means.get("clipped", ()))) / len(self._update)
        record = ClientRound(self.state.round, loss, outcome.total.participants, outcome.masking.name.lower(), clipped)
        record.encrypt_s, record.decrypt_s = outcome.uploaded_at - started, self._link.own_time() - outcome.uploaded_at
        return record

    def _donate(self) -> None:
        """Send what a client that fell behind needs in order to go on."""
        parts = [np.frombuffer(b"".join(self._session.history), np.uint8), *self.state.shared()]
        size = sum(part.nbytes for part in parts)
        announce(self._link, *self._session.lock(self.state.round, size, parts), self._session)

    def _catch_up(self, snapshot: Snapshot) -> ClientRound:
        missed = self.state.round + 1
        if not missed <= snapshot.round_index <= self.plan.rounds:
            raise IntegrityError(f"in round {missed} the arbiter sent the model of round {snapshot.round_index}")
        history_size = ROUND_BYTES * (snapshot.round_index - self.plan.rounds_done + 1)
        pieces = self._session.unlock(snapshot, (self._link.expect(Weights) for _ in range(snapshot.pieces)))
        data = np.concatenate([np.zeros(0, np.uint8), *pieces])
        state = self.state.adopted(snapshot.round_index, data[history_size:])
        self._session.adopt_history(data[:history_size].tobytes(), state.fix())
        self.state = state
        self._require_progress()
        if self.finished:
            self._judge.restore_best(state)
        state.put_into(self._model)
        logger.warning("the others went on without us in round %d; caught up to %d", missed, snapshot.round_index)
        return ClientRound(state.round)
