"""The executor, on each client: it turns local training into a round of the federation."""

import json
import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from federatedml.checks import whole
from federatedml.encoding import Update
from federatedml.errors import PeerError
from federatedml.framework.client._alignment import Resume, agree_on_noise, align_checkpoints, align_with_leader
from federatedml.framework.client._digest_check import DigestCheck, drift
from federatedml.framework.client._history import runs_so_far
from federatedml.framework.client._model import Model, TrainerHooks
from federatedml.framework.client._pooling import Scores
from federatedml.framework.client._state import ClientState
from federatedml.framework.client._sums import Outcome, RoundSums, Trained
from federatedml.framework.client._untrained import Untrained
from federatedml.framework.client._validator import Validator
from federatedml.framework.client.door import Door, GivenUpError, Origin, RepeatError, Values, open_door
from federatedml.framework.job import Plan, Settings, Site, Terms
from federatedml.framework.protocol import Phase
from federatedml.framework.wire import Link
from federatedml.kernel import Array

logger = logging.getLogger(__name__)


@dataclass
class ClientRound:
    """What a client can report of a round."""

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
    roc: list[list[float]] | None = None  # of that validation, as `Roc.points`
    is_last: bool = False


def start_client(
    link: Link,
    settings: Settings,
    rounds: int,
    model: Model,
    samples: int,
    site: Site,
    resume: Resume | None = None,
    hooks: TrainerHooks | None = None,
) -> "Executor":
    link.timeout = 2 * settings.setup_timeout  # longer than the arbiter's, whose error names the silent party
    plan = Plan(Terms(settings, rounds, model.tensors, None if resume is None else resume.round), link.parties)
    hooks = hooks or TrainerHooks()
    door = open_door(link, plan, site, hooks.validate_every if hooks.validate else 0)
    return Executor(link, door, model, samples, resume, hooks)


class Executor:
    """A client's side of a run. Making one completes set-up, and each call of `aggregate` is a round."""

    def __init__(
        self, link: Link, door: Door, model: Model, samples: int, resume: Resume | None, hooks: TrainerHooks
    ) -> None:
        self._link, self._door, self._model = link, door, model
        self.plan, self.is_pinned = door.plan, door.is_pinned
        self.identity, self._earlier_runs = door.signing.own, resume.runs if resume else b""
        self._validator = Validator(door, model, hooks)
        self._samples = whole("the number of training samples", samples, 1, 2**40)

        start = align_checkpoints(door, model, samples, resume) if resume else align_with_leader(door, model, samples)
        self.state, self.all_samples, self.replaced = start.state, start.all_samples, start.replaced
        door.start_from(self.state.shared(), resume.past if resume else b"")
        if hooks.fit and door.has(Phase.FEATURE_STATISTICS):
            hooks.fit(lambda values: door.sum(Phase.FEATURE_STATISTICS, exact=Values(Origin.ROWS, values)).exact)
            self.state.buffers |= model.read_buffers()
        self._noise = hooks.begin_privately(self.plan, self.all_samples) if hooks.begin_privately else 0.0
        if door.has(Phase.NOISE_LEVEL):
            self._noise = agree_on_noise(door, self._noise)
        self._update = np.empty_like(self.state.weights)
        self._end_round()
        self._validator.rehearse()

    @property
    def finished(self) -> bool:
        return self.state.round >= self.plan.rounds or self.state.is_over

    @property
    def runs(self) -> list[dict[str, Any]]:
        """This one so far, and those that it resumes, for a receipt."""
        return runs_so_far(self._earlier_runs, self.plan, self._door.signing.keys, self.state.stretches)

    def aggregate(self, trained: Trained) -> ClientRound:
        """Replace the locally trained model with the global one. On an error, put back the last good one."""
        link = self._link
        sent, received, waited = link.bytes_sent, link.bytes_received, link.waited
        try:
            record = self._take_part(trained)
        except BaseException:
            self.state.put_into(self._model)
            raise
        record.bytes_up, record.bytes_down = link.bytes_sent - sent, link.bytes_received - received
        record.wait_s, record.is_last = link.waited - waited, self.finished
        return record

    def finish(self, statement: bytes) -> dict[str, bytes]:
        """Check that the whole model, averaged or not, is the one that the others hold.

        Then sign a `statement` about it, which all clients make alike. Returns their signatures, by party.
        """
        door, state = self._door, self.state
        quorum = door.end_rounds(state.round, state.shared(), np.flatnonzero(state.senders).tolist())
        check = DigestCheck(door, self._model.digests(["parameter", "buffer", "frozen", "extra", "late"]))
        if differing := check.differing(
            door.sum(Phase.CLOSING, Values(Origin.PUBLIC, check.statistics), quorum=quorum)
        ):
            raise drift(differing)
        signatures = door.endorse(statement)
        door.close()
        return {self.plan.parties.name(client): signature for client, signature in signatures.items()}

    def stored_state(self, is_saved_whole: bool, has_frozen: bool) -> dict[str, Array]:
        """What a checkpoint needs beside the file of the model as it now is, which may leave parameters out."""
        stored = self.state.stored(ClientState.of(self._model, self.plan, {}) if is_saved_whole else None)
        stored["past"] = np.frombuffer(self._door.past, np.uint8)
        stored["runs"] = np.frombuffer(json.dumps(self.runs, sort_keys=True).encode(), np.uint8)
        return stored if has_frozen else {**stored, "frozen": np.frombuffer(self.state.frozen, np.uint8)}

    def _take_part(self, trained: Trained) -> ClientRound:
        started = self._link.own_time()
        untrained = Untrained(self._door, self._model, self.state)
        if later := self._door.call_roll(self.state.round + 1):
            return self._catch_up(later.round, later.shared)
        outcome = None
        try:
            while outcome is None:
                with suppress(RepeatError):
                    outcome = self._round(trained, untrained)
        except GivenUpError:
            return self._give_up()
        record = self._record(outcome, started)
        self.state.is_over = bool(outcome.means["stop"].item())
        if pooled := self._validator.score(self.state):
            record.validation, record.roc = pooled.scores, pooled.roc.points() if pooled.roc else None
        self._end_round()
        return record

    def _round(self, trained: Trained, untrained: Untrained) -> Outcome:
        """Algorithm 1's ClientTrainIter, from the end of local training."""
        state, coding = self.state, self.plan.coding

        # The update is the local model less the global one.
        read = partial(self._model.read, self._update, less=state.weights)
        update = Update(coding.layout, self._update, step=trained.step, read=read)
        update.read()

        # Encode, encrypt and upload it; download, decrypt and decode the sum.
        sums = RoundSums(self._door, self._samples, self.all_samples, self._noise, trained, untrained)
        changes = coding.format.average(update, state.format_state, sums)

        # Apply the mean.
        state.advance(update.values, sums.outcome.buffers, changes, sums.outcome.total.participants, sums.client)
        return sums.outcome

    def _give_up(self) -> ClientRound:
        self.state.give_up()
        logger.warning("a client dropped out in the middle of round %d, which is given up", self.state.round)
        self._require_progress()
        self._end_round()
        return ClientRound(self.state.round, is_given_up=True)

    def _catch_up(self, round_index: int, shared: Array) -> ClientRound:
        missed, self.state = self.state.round + 1, self.state.adopted(round_index, shared)
        logger.warning("the others went on without us in round %d; caught up to %d", missed, round_index)
        self._require_progress()
        self._put_state_into_model()
        return ClientRound(round_index)

    def _require_progress(self) -> None:
        if 2 * self.state.given_up > self.plan.rounds - self.plan.rounds_done:
            raise PeerError(
                "more than half of the rounds had to be given up, since a client dropped out in the middle of each: "
                "the arbiter's log names it"
            )

    def _put_state_into_model(self) -> None:
        if self.finished:
            self._validator.restore_best(self.state)
        self.state.put_into(self._model)  # which rounds the state to the model's types

    def _end_round(self) -> None:
        self._put_state_into_model()
        self._door.end_round(self.state.round, self.state.shared())

    def _record(self, outcome: Outcome, started: float) -> ClientRound:
        means, total = outcome.means, outcome.total
        loss, clipped = means["loss"].item() if "loss" in means else None, float(sum(means.get("clipped", ())))
        record = ClientRound(self.state.round, loss, total.participants, outcome.masking, clipped / len(self._update))
        record.encrypt_s, record.decrypt_s = total.sent_at - started, self._link.own_time() - total.sent_at
        return record
