"""The protocol as one table, which the clients and the arbiter both follow. docs/protocol.md shows it."""

import enum
from collections.abc import Callable, Collection
from typing import NamedTuple

from federatedml.encoding import Layout
from federatedml.errors import FlasheError, PeerError
from federatedml.framework.job import DropoutPolicy, Plan
from federatedml.framework.wire import (
    Bye,
    Call,
    Contribution,
    Done,
    End,
    Endorsement,
    Endorsements,
    GiveUp,
    Held,
    Hello,
    Keys,
    Message,
    Participants,
    Piece,
    Ready,
    Roster,
    Seed,
    Snapshot,
    Total,
    Unmask,
    Weights,
)
from federatedml.secureprotol.span import MAX_UPLOADS, Stream


class Phase(enum.IntEnum):
    """The steps of a run, in their order. Each round goes from the roll call to the catch-up."""

    CHECKPOINTS = enum.auto()
    KEY_EXCHANGE = enum.auto()
    ALIGNMENT = enum.auto()
    FIRST_WEIGHTS = enum.auto()
    CHECKPOINT_AVERAGE = enum.auto()
    FEATURE_STATISTICS = enum.auto()
    NOISE_LEVEL = enum.auto()
    ROLL_CALL = enum.auto()
    CALL = enum.auto()
    RANGES = enum.auto()
    UPLOAD = enum.auto()
    UNMASK = enum.auto()
    RETURN = enum.auto()
    VALIDATION = enum.auto()
    METRICS = enum.auto()
    EARLY_STOP = enum.auto()
    CATCH_UP = enum.auto()
    CLOSING = enum.auto()
    RECEIPT = enum.auto()


class Speakers(enum.Enum):
    """Which clients must speak in a phase."""

    EVERYONE = "everyone"
    UP_TO_DATE = "those up to date"  # they have been sent every sum
    PARTICIPANTS = "the participants"  # as the round's roll call has fixed them
    ONE = "one client"


class IfSilent(enum.Enum):
    """What happens when one of a phase's speakers misses the deadline."""

    FAIL = "fail"
    GO_ON = "go on"  # if enough are left
    REPEAT = "repeat"  # the round, among fewer, unless one of its uploads has been summed
    GIVE_UP = "give up"  # the round, which changes nothing
    SKIP = "skip"  # this sum, and the round stands


class Rule(NamedTuple):
    """One row of the table."""

    speakers: Speakers
    sends: tuple[type, ...]  # of which the first is the one that the arbiter waits for
    answers: tuple[type, ...]
    if_silent: tuple[IfSilent | None, ...]  # for each `DropoutPolicy` in turn; None if it has no such phase
    stream: Stream | None = None  # of the masks, if the phase is a sum
    when: Callable[[Plan, int], bool] = lambda plan, round_index: True
    again_after: tuple[Phase, ...] = ()  # the phases from which a run may come back to it, for another upload
    is_from_rows: bool = False  # it sums what rows give with no noise, so a job with `privacy` has no such phase


def _trains(plan: Plan, round_index: int) -> bool:
    return not plan.settings.calls


def _calls(plan: Plan, round_index: int) -> bool:
    """In a run with no trainer, each round is one call of a program's."""
    return bool(plan.settings.calls)


def _signs(plan: Plan, round_index: int) -> bool:
    return plan.has_signers and not plan.settings.calls


def _resumes(plan: Plan, round_index: int) -> bool:
    return plan.terms.resumes_after is not None


def _starts_afresh(plan: Plan, round_index: int) -> bool:
    return plan.terms.resumes_after is None and not plan.settings.calls


def _fits(plan: Plan, round_index: int) -> bool:
    return plan.terms.resumes_after is None and plan.feature_sums > 0


def _distributes_noise(plan: Plan, round_index: int) -> bool:
    return plan.protection.distributes_noise


def _needs_agreement(plan: Plan, round_index: int) -> bool:
    """On the format's ranges, on the participants' weight, or on the state that is not trained."""
    if plan.protection.distributes_noise:  # its sums have no ranges or weights, and no buffer may change
        return False
    if plan.coding.format.opens(round_index) or plan.min_clients < plan.clients:
        return True
    return any(tensor.kind in ("buffer", "extra") for tensor in plan.terms.tensors)


def _validates(plan: Plan, round_index: int) -> bool:
    return plan.validate_every > 0 and (round_index % plan.validate_every == 0 or round_index == plan.rounds)


EVERYONE, UP_TO_DATE, PARTICIPANTS, ONE = Speakers
FAIL, GO_ON, REPEAT, GIVE_UP, SKIP = IfSilent
_SMALL_SUM = (Contribution,), (Total,)
_LARGE_SUM = (Contribution, Piece), (Total, Piece)
_MODEL = Snapshot, Weights

TABLE = {
    Phase.CHECKPOINTS:        Rule(EVERYONE, (Held,), (Held,), (FAIL, FAIL, FAIL)),
    Phase.KEY_EXCHANGE:       Rule(EVERYONE, (Hello, Keys), (Roster, Keys), (FAIL, FAIL, FAIL)),
    Phase.ALIGNMENT:          Rule(EVERYONE, *_SMALL_SUM, (FAIL, FAIL, FAIL), Stream.SAMPLES, _trains),
    Phase.FIRST_WEIGHTS:      Rule(ONE, _MODEL, _MODEL, (FAIL, FAIL, FAIL), when=_starts_afresh),
    Phase.CHECKPOINT_AVERAGE: Rule(EVERYONE, *_LARGE_SUM, (FAIL, FAIL, FAIL), Stream.LOSS, _resumes),
    Phase.FEATURE_STATISTICS: Rule(EVERYONE, *_LARGE_SUM, (FAIL, FAIL, FAIL), Stream.LOSS, _fits,
                                   again_after=(Phase.FEATURE_STATISTICS,), is_from_rows=True),
    Phase.NOISE_LEVEL:        Rule(EVERYONE, *_SMALL_SUM, (FAIL, FAIL, FAIL), Stream.RANGES, _distributes_noise),
    Phase.ROLL_CALL:          Rule(UP_TO_DATE, (Ready,), (Participants, Snapshot), (None, GO_ON, GO_ON)),
    Phase.CALL:               Rule(EVERYONE, (Call,), (), (FAIL, None, None), when=_calls),
    Phase.RANGES:             Rule(PARTICIPANTS, *_SMALL_SUM, (FAIL, REPEAT, GIVE_UP), Stream.RANGES, _needs_agreement,
                                   again_after=(Phase.UPLOAD, Phase.UNMASK)),
    Phase.UPLOAD:             Rule(PARTICIPANTS, (Contribution, Piece), (Total, Piece, Unmask), (FAIL, REPEAT, GIVE_UP),
                                   Stream.LOSS, again_after=(Phase.UPLOAD, Phase.UNMASK)),
    Phase.UNMASK:             Rule(PARTICIPANTS, (Seed,), (Total, Piece), (None, None, GIVE_UP)),
    Phase.RETURN:             Rule(EVERYONE, (Bye,), (), (GO_ON, None, None), when=_calls),
    Phase.VALIDATION:         Rule(PARTICIPANTS, *_SMALL_SUM, (FAIL, SKIP, SKIP), Stream.VALIDATION, _validates,
                                   is_from_rows=True),
    Phase.METRICS:            Rule(PARTICIPANTS, *_SMALL_SUM, (FAIL, SKIP, SKIP), Stream.METRICS, _validates,
                                   is_from_rows=True),
    Phase.EARLY_STOP:         Rule(UP_TO_DATE, (Done,), (End,), (FAIL, GO_ON, GO_ON), when=_trains),
    Phase.CATCH_UP:           Rule(ONE, _MODEL, (*_MODEL, End), (None, GO_ON, GO_ON)),
    Phase.CLOSING:            Rule(UP_TO_DATE, (Contribution, Bye), (Total,), (FAIL, GO_ON, GO_ON), Stream.CLOSING,
                                   _trains),
    Phase.RECEIPT:            Rule(UP_TO_DATE, (Endorsement, Bye), (Endorsements,), (GO_ON, GO_ON, GO_ON), when=_signs),
}  # fmt: skip

_CALL_OFFS: dict[IfSilent, type] = {REPEAT: Participants, GIVE_UP: GiveUp, SKIP: GiveUp}


class Quorum(NamedTuple):
    """How many clients must be in a sum, and which ones count."""

    needed: int
    among: Collection[int]


class StateMachine:
    """Where a run is in the table, once its keys are exchanged. It only moves forward, so no sum comes twice."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._column = plan, list(DropoutPolicy).index(plan.protection.policy)
        self.round, self.phase = 0, Phase.KEY_EXCHANGE
        self.coding = plan.coding  # of this round
        self.upload = 0  # how many came before in this round, through all of its attempts
        # If everyone is needed, the arbiter adds one piece while the clients encrypt the next. Otherwise it
        # waits for whole uploads, so that a client that dies midway cannot spoil a sum.
        self.is_pipelined = self._if_silent_in(Phase.UPLOAD) is FAIL
        repeats_in_part = self._if_silent_in(Phase.UPLOAD) is REPEAT and len(plan.coding.format.passes) > 1
        self.can_give_up = self._if_silent_in(Phase.UPLOAD) is GIVE_UP or repeats_in_part
        # The arbiter could call a round or its score off for only some clients, or alter an unverified sum for some.
        can_skip = self._if_silent_in(Phase.VALIDATION) is SKIP and plan.settings.needs_validation
        self.takes_majority = self.can_give_up or can_skip or not plan.settings.verify

    @property
    def rule(self) -> Rule:
        return TABLE[self.phase]

    @property
    def if_silent(self) -> IfSilent:
        outcome = self._if_silent_in(self.phase) or FAIL
        # Once one of a round's uploads has been summed, a second sum of it among fewer would show the difference.
        return GIVE_UP if outcome is REPEAT and self.upload % self._uploads else outcome

    @property
    def call_off(self) -> type | None:
        """The message that the arbiter may send in place of this phase's answer."""
        return _CALL_OFFS.get(self.if_silent)

    @property
    def stream(self) -> int:
        """Of the sum that is under way. No other sum of this round has the same."""
        if self.rule.stream is None:
            raise FlasheError(f"the protocol has no sum in the phase {self.phase.name}")
        return self.rule.stream.of_upload(self.upload if self.phase <= Phase.UPLOAD else 0)

    def has(self, phase: Phase) -> bool:
        """Whether this job has that phase, in this round."""
        rule = TABLE[phase]
        if self._if_silent_in(phase) is None or (rule.is_from_rows and self.plan.settings.privacy):
            return False
        return rule.when(self.plan, self.round)

    def enter(self, phase: Phase) -> None:
        is_forward = phase > self.phase and (phase < Phase.ROLL_CALL) == (self.round == 0)
        is_another_upload = self.phase in TABLE[phase].again_after and (self.upload + 1) % self._uploads > 0
        if not self.has(phase) or not (is_forward or is_another_upload):
            raise FlasheError(f"the protocol does not allow {phase.name} after {self.phase.name} in round {self.round}")
        self.phase, self.upload = phase, self.upload + is_another_upload

    def begin_round(self, round_index: int) -> None:
        """The closing counts as a round after the last."""
        if round_index > self.round:
            self.round, self.phase, self.upload = round_index, Phase.ROLL_CALL, 0

    def begin_call(self, layout: Layout) -> None:
        self.begin_round(self.round + 1)
        self.enter(Phase.CALL)
        self.coding = self.plan.coding.of_call(layout)

    def repeat_round(self) -> None:
        attempts = self.upload // self._uploads + 1
        if (attempts + 1) * self._uploads > MAX_UPLOADS:
            raise PeerError(f"clients dropped out of round {self.round} {attempts} times over")
        self.phase, self.upload = Phase.ROLL_CALL, attempts * self._uploads

    def is_due(self, message: Message) -> bool:
        """Whether this is what the arbiter now waits for, and not a late message of an earlier phase."""
        if type(message) is not self.rule.sends[0]:
            return False
        if isinstance(message, Contribution):
            return (message.ciphertext.round_index, message.ciphertext.header.stream) == (self.round, self.stream)
        return isinstance(message, Endorsement) or getattr(message, "round_index", None) == self.round

    def closing_quorum(self, in_last_sum: Collection[int]) -> Quorum:
        """Who must vouch for the final model, so that too few are left to vouch for another.

        Another sum of the last round would be of a later attempt, among `min_clients` of this one's senders who
        did not take it.
        """
        clients, min_clients = self.plan.clients, self.plan.min_clients
        if self._if_silent_in(Phase.CLOSING) is FAIL:
            return Quorum(clients, range(clients))
        if self.takes_majority:
            return Quorum(min(min_clients, clients // 2 + 1), range(clients))
        return Quorum(min(min_clients, len(in_last_sum) - min_clients + 1), in_last_sum)

    @property
    def _uploads(self) -> int:
        """In one attempt at a round, or in set-up."""
        return len(self.plan.coding.format.passes) if self.round else self.plan.feature_sums

    def _if_silent_in(self, phase: Phase) -> IfSilent | None:
        return TABLE[phase].if_silent[self._column]
