"""The door: every sum that a client is in, and every model that it relays, goes through here."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from federatedml.encoding import Layout, Statistics
from federatedml.errors import ConfigError, FlasheError, IntegrityError
from federatedml.framework.arrays import digest_of
from federatedml.framework.client.door._conversation import Conversation
from federatedml.framework.client.door._key_exchange import exchange_keys
from federatedml.framework.client.door._lookahead import Lookahead
from federatedml.framework.client.door._relay import Relay, snapshot_of
from federatedml.framework.client.door._signing import Signing
from federatedml.framework.client.door._summation import Summand, Summation
from federatedml.framework.client.door._transcript import ROUND_BYTES, Transcript
from federatedml.framework.client.door._values import Origin, Sum, Values, Vector
from federatedml.framework.client.door.keyring import Keyring
from federatedml.framework.job import Floors, Plan, Site, with_own_key
from federatedml.framework.protocol import Phase, Quorum, Speakers, StateMachine
from federatedml.framework.wire import (
    Bye,
    Call,
    Done,
    End,
    Link,
    Participants,
    Ready,
    Snapshot,
    Unmask,
    encode,
)
from federatedml.kernel import Array, Places

logger = logging.getLogger(__name__)

_NO_VALUES = Values(Origin.PUBLIC, np.zeros(0))


class LaterState(NamedTuple):
    """What a client gets when the others have gone on without it."""

    round: int
    shared: Array  # the bytes of what its donor gave `end_round`


def open_door(link: Link, plan: Plan, site: Site, validate_every: int) -> "Door":
    """Check the job against the site's rules, and exchange keys."""
    me = plan.parties.clients[link.me]
    site.permit(plan.settings)
    pinned = site.pinned(plan.settings, plan.parties, me)
    identity = site.identity(me.party_id, pinned)
    keys = with_own_key(pinned, me.party_id, identity)
    keyring, leader, signers = exchange_keys(link, plan, identity, pinned, validate_every)
    plan = keyring.plan
    for warning in plan.protection.all_warnings:
        logger.warning(warning)
    return Door(link, keyring, Floors(site, plan, keys), leader, bool(pinned), Signing(identity, signers))


class Door:
    """A client's only way to the others. A feature says what to sum, and the door applies the rules.

    A `state` is what all clients hold alike after a round, the global model included.
    """

    def __init__(
        self, link: Link, keyring: Keyring, floors: Floors, leader: int, is_pinned: bool, signing: Signing
    ) -> None:
        self.signing = signing
        self.plan, self.client, self.leader, self.is_pinned = keyring.plan, link.me, leader, is_pinned
        self.state_digest = b""  # of the last state that was hashed
        self._link, self._keyring, self._floors = link, keyring, floors
        self._machine, self._transcript = StateMachine(self.plan), Transcript(keyring.first_transcript)
        self._talk = Conversation(link, self._machine, self._transcript)
        self._relay, self._lookahead = Relay(self._talk, keyring), Lookahead(link, keyring, self._machine)

    @property
    def participants(self) -> tuple[int, ...]:
        return self._talk.participants

    @property
    def round(self) -> int:
        return self._machine.round

    @property
    def past(self) -> bytes:
        """For a checkpoint to keep."""
        return self._transcript.past

    def has(self, phase: Phase) -> bool:
        return self._machine.has(phase)

    def sum(
        self,
        phase: Phase,
        *statistics: Values[Statistics],
        exact: Values[Array] = _NO_VALUES,
        integers: Values[Array] = _NO_VALUES,
        doubles: Values[Array] = _NO_VALUES,
        vector: Values[Vector] | None = None,
        positions: Values[Places] | None = None,
        quorum: Quorum | None = None,
    ) -> Sum:
        """Sum a few named `statistics`, any number of `exact` floats, and an update, over the phase's speakers.

        `integers` are exact too, and so are `doubles`, which are floats beyond float32's range.
        A client that is not among the speakers sends nothing, and still gets the total. This raises `RepeatError` or
        `GivenUpError` if the arbiter calls the sum off, where the table lets it.
        """
        machine, parts = self._machine, filter(None, [*statistics, exact, integers, doubles, vector, positions])
        if self.plan.settings.privacy and any(part.origin is Origin.ROWS and len(part.content) for part in parts):
            what = phase.name.lower().replace("_", " ")
            raise ConfigError(f"privacy does not cover values that come from rows with no noise, as in this {what}")
        if phase >= Phase.FEATURE_STATISTICS and not self.state_digest:
            raise FlasheError(f"the protocol does not allow {phase.name} before the model is in the transcript")
        machine.enter(phase)
        self._floors.require_among(self.participants)

        # Nobody knows beforehand who will speak in the closing. All send the same there, so it needs no masks.
        among = (self.client,) if machine.rule.speakers is Speakers.UP_TO_DATE else self.participants
        has_self_mask = Unmask in machine.rule.answers and machine.has(Phase.UNMASK)
        cipher = self._keyring.cipher(self._transcript.digest, among, has_self_mask)
        named = {name: np.ravel(value) for part in statistics for name, value in part.content.items()}
        update, places = vector.content if vector else None, positions.content if positions else None
        own = Summand(named, [exact.content, integers.content, doubles.content], update, places)
        summation = Summation(self._talk, cipher, self._lookahead, among, own)
        if self.client in among:
            summation.send()
        return summation.receive(quorum)

    def relay_first_weights(self, size: int, parts: Iterable[Array]) -> Iterator[Array] | None:
        """The leader sends its `parts`, of so many bytes in all. The others get the leader's in their place."""
        self._machine.enter(Phase.FIRST_WEIGHTS)
        snapshot = snapshot_of(0, self.leader, size)
        if self.client == self.leader:
            self._relay.send(snapshot, size, parts)
            return None
        if self._talk.hear(Snapshot) != snapshot:
            raise IntegrityError("the first weights that the arbiter relayed are not the leader's")
        return self._relay.receive(snapshot)

    def start_from(self, state: Sequence[Array], past: bytes) -> None:
        """Put the first state in the transcript. Every later one follows from it and from the sums, which are too.

        What a client was shown lives on in its optimizer, so a run that resumes takes in the earlier one's `past`.
        """
        self.state_digest = digest_of(state)
        self._transcript.add(self.state_digest + past)

    def begin_call(self, call: Call, layout: Layout, past: bytes) -> None:
        """In a run with no trainer, the state is the call that has been sent, and the `past` of all earlier ones."""
        self._machine.begin_call(layout)
        self._talk.listen()
        self.start_from([np.frombuffer(encode(call), np.uint8)], past)
        self._link.timeout, self._link.setting = 2 * self.plan.settings.round_timeout, "round_timeout"

    def end_call(self) -> None:
        self._machine.enter(Phase.RETURN)
        self._talk.say(Bye())
        self._talk.listen(False)
        self.end_round(self._machine.round, [])

    def call_roll(self, round_index: int) -> LaterState | None:
        """Begin a round, and learn its participants, unless the others are past it."""
        machine, link = self._machine, self._link
        machine.begin_round(round_index)
        # The arbiter may spend a timeout on each step of a round, and a round more to fetch us a snapshot.
        link.timeout = self.plan.settings.round_timeout * (6 if machine.has(Phase.CATCH_UP) else 2)
        link.setting, link.checks_sent = "round_timeout", not machine.is_pipelined
        if not machine.has(Phase.ROLL_CALL):
            return None
        self._talk.say(Ready(round_index))
        # A snapshot comes only here, before we upload, or we could help one sum come about and vouch for another.
        answer = self._talk.hear(Participants, Snapshot)
        return self._catch_up(answer) if isinstance(answer, Snapshot) else None

    def end_round(self, round_index: int, state: Sequence[Array]) -> None:
        """Where clients can fall behind, the state is hashed so that they can check it, and sent to them if asked."""
        if self._machine.has(Phase.CATCH_UP):
            self.state_digest = digest_of(state)
        self._transcript.end_round(self.state_digest)
        self._lookahead.forget(round_index)
        self._donate(round_index, state)

    def end_rounds(self, round_index: int, state: Sequence[Array], in_last_sum: Sequence[int]) -> Quorum:
        """After the last round, which may be earlier than planned. Returns who must be in the closing sum."""
        self._machine.begin_round(round_index + 1)
        if round_index < self.plan.rounds:
            self._machine.enter(Phase.EARLY_STOP)
            self._talk.say(Done())
            self._talk.hear(End)
            self._donate(round_index, state)
        return self._machine.closing_quorum(in_last_sum)

    def endorse(self, statement: bytes) -> dict[int, bytes]:
        """After the closing, sign what all clients say alike. Returns the true signatures, by client."""
        if not self._machine.has(Phase.RECEIPT):
            return {}
        self._machine.enter(Phase.RECEIPT)
        return self.signing.swap(self._talk, self._keyring.receipt_key(), statement)

    def close(self) -> None:
        self._talk.say(Bye())
        self._link.flush()

    def bind(self, verdict: bytes) -> None:
        """Put in the transcript what this client has concluded from a total and its own values, if it acts on that."""
        self._transcript.add(verdict)

    def secret_order(self) -> Array:
        """A sparse round's permutation, which only clients know."""
        return self._lookahead.order(self._machine.round)

    def fingerprint(self, digest: bytes) -> int:
        return self._keyring.fingerprint(digest)

    def _donate(self, round_index: int, state: Sequence[Array]) -> None:
        donor, self._talk.donor = self._talk.donor, None
        if donor == self.client and self._machine.has(Phase.CATCH_UP):
            self._machine.enter(Phase.CATCH_UP)
            parts = [np.frombuffer(bytes(self._transcript.history), np.uint8), *state]
            snapshot = snapshot_of(round_index, self.client, size := sum(part.nbytes for part in parts))
            self._relay.send(snapshot, size, parts)

    def _catch_up(self, snapshot: Snapshot) -> LaterState:
        missed, later = self._machine.round, snapshot.round_index
        if not missed <= later <= self.plan.rounds:
            raise IntegrityError(f"in round {missed} the arbiter sent the model of round {later}")
        self._machine.enter(Phase.CATCH_UP)
        data = np.concatenate([np.zeros(0, np.uint8), *self._relay.receive(snapshot)])
        history, state = np.split(data, [ROUND_BYTES * (later - self.plan.rounds_done + 1)])
        self.state_digest = digest_of([state])
        self._transcript.adopt(history.tobytes(), self.state_digest)
        self._lookahead.forget(later)
        return LaterState(later, state)
