"""The arbiter's view of who is there: deadlines, dropouts, and clients that come back.

A client that misses a round is still sent its sum, so one that is merely late loses nothing
more. If it stays silent through the next round, it is sent nothing until it speaks again, and
then gets a snapshot of the model from another client. So a dead client costs one timeout, and
at most one round of messages waits for it.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from federatedml.errors import PeerError
from federatedml.framework.protocol import IfSilent, Phase, Speakers, StateMachine
from federatedml.framework.wire import (
    Bye,
    Contribution,
    Done,
    End,
    Endorsement,
    Endorsements,
    FaultError,
    GiveUp,
    Lane,
    Link,
    Message,
    Participants,
    Piece,
    Ready,
    Seed,
    Snapshot,
    Weights,
    as_numbers,
)

T = TypeVar("T")

logger = logging.getLogger(__name__)

_GRACE = 1.0  # seconds that a round waits for a client that missed the last one


class EndedError(Exception):
    """In place of beginning a round, a client says that all have agreed to stop."""

    def __init__(self, client: int) -> None:
        self.client = client


class DropoutError(Exception):
    """A participant has dropped out of the sum that is under way."""

    def __init__(self, left: Collection[int]) -> None:
        self.left = tuple(left)


class Attendance:
    """Waits for each phase's speakers, and keeps track of who is present, late, away or out of the job."""

    def __init__(self, link: Link, machine: StateMachine) -> None:
        self._link, self._machine, self._plan = link, machine, machine.plan
        self.participants = tuple(range(self._plan.clients))  # of this round; none, once it is given up
        self.alive = set(self.participants)  # those that have neither stopped nor been found at fault
        self.following = set(self.alive)  # those that have been sent every sum
        self.returning: set[int] = set()  # those that wait for a snapshot
        self.last_round = self._plan.rounds
        self._enough = self._plan.min_clients
        self._silent_since: dict[int, int] = {}
        self._cut_off_in: dict[int, int] = {}  # the first round whose sums a client was not sent
        self._last_fault: FaultError | None = None
        self._may_end = False
        self._rounds_spoiled = Counter[int]()
        self._sits_out_until: dict[int, int] = {}

    @property
    def needed(self) -> int:
        """The fewest clients that the job can go on with, in this phase."""
        return self._plan.clients if self._machine.if_silent is IfSilent.FAIL else self._enough

    def call_roll(self, round_index: int) -> None:
        """Begin a round, and fix who is in it."""
        self._machine.begin_round(round_index)
        self._may_end = True
        if self._machine.has(Phase.ROLL_CALL):
            ready = list(self.remaining(self.hear()))
            trusted = [client for client in ready if self._sits_out_until.get(client, 0) < round_index]
            self.announce(trusted if len(trusted) >= self.needed else ready)

    def announce(self, participants: Collection[int]) -> None:
        self.participants = tuple(participants)
        self.broadcast(Participants(as_numbers(participants)))

    def hear(self) -> dict[int, Any]:
        """The messages of this phase's speakers that come in time."""
        machine, round_index = self._machine, self._machine.round
        speakers = self.following if machine.rule.speakers is Speakers.UP_TO_DATE else self.participants
        self._last_fault = None
        try:
            heard = self._gather(speakers, self.alive, machine.is_due, self.needed, round_index)
        finally:
            self._may_end = False
        for client, since in self._silent_since.items():
            if client in self.following and since < round_index <= self.last_round:
                self.following.remove(client)
                self._cut_off_in[client] = round_index
        return heard

    def remaining(self, heard: Mapping[int, T]) -> dict[int, T]:
        """What came from those who are still in the job, if they are enough.

        For a sum that can be given up, one is enough, since the next round may have others.
        """
        left = {client: heard[client] for client in sorted(heard) if client in self.alive}
        if len(left) >= (1 if self._machine.call_off is GiveUp else self.needed):
            return left
        round_index = self._machine.round
        when = f" in round {round_index}, which needs {self.needed} clients" if round_index else " during set-up"
        if round_index > self.last_round:
            when = " after the last round"
        silent = self.alive & self._silent_since.keys()
        causes = [self._last_fault, self._link.silence(silent, when) if silent else None]
        raise PeerError("; and ".join(map(str, filter(None, causes))) or f"too few clients are present{when}")

    def require_all(self, heard: Mapping[int, object]) -> None:
        if len(left := self.remaining(heard)) < len(self.participants):
            raise DropoutError(left)

    def give_up(self, left: Collection[int], word: GiveUp) -> None:
        """Those who have cost everyone a round sit out 1, then 3, then 7 and so on, unless they are needed."""
        round_index, culprits = self._machine.round, set(self.participants) - set(left)
        logger.warning("round %d is given up, since %s dropped out", round_index, self._link.parties.names(culprits))
        for client in culprits:
            self._rounds_spoiled[client] += 1
            self._sits_out_until[client] = round_index + 2 ** self._rounds_spoiled[client] - 1
        self.participants = ()
        self.broadcast(word)

    def end_round(self, round_index: int, donor: int | None) -> None:
        if round_index == self.last_round:
            self._enough = self._machine.closing_quorum(self.participants).needed
        if donor is not None:
            self._machine.enter(Phase.CATCH_UP)
            self._relay_snapshot(round_index, donor)

    def broadcast(self, message: Message) -> None:
        self._link.send(message, self.following)

    def lose(self, fault: FaultError) -> None:
        """Go on without a client for good, if the job can."""
        for group in (self.alive, self.following, self.returning):
            group.discard(fault.peer)
        if len(self.alive) < self.needed:
            raise fault
        self._last_fault = fault
        logger.warning("going on without a client: %s", fault)
        self._link.dismiss([fault.peer], fault)

    @contextmanager
    def losing_faulty(self) -> Iterator[None]:
        try:
            yield
        except FaultError as fault:
            self.lose(fault)

    def needs_snapshot(self, round_index: int) -> set[int]:
        """After the last round everyone who is behind gets one, to find whenever they wake."""
        return self.alive - self.following if round_index == self.last_round else set(self.returning)

    def relay_endorsements(self) -> None:
        """The model is settled by now, so any number will do. Those who are away get them too."""
        heard = self._hear_last_words(self._machine.is_due)
        locked = tuple(heard[client].locked if client in heard else b"" for client in range(self._plan.clients))
        self._link.send(Endorsements(locked), self.alive)

    def see_off(self) -> None:
        """Stay until the clients have read the last sum: an engine may drop our queues when we exit."""
        self._hear_last_words(lambda last: isinstance(last, Bye))

    def _hear_last_words(self, is_due: Callable[[Message], bool]) -> dict[int, Any]:
        """From as many as still send them. A client's fault counts only if none do."""
        self._last_fault = None
        heard = self._gather(self.following, self.following, is_due, 0, self.last_round)
        if not heard and self._last_fault:
            raise self._last_fault
        return heard

    def _relay_snapshot(self, round_index: int, donor: int) -> None:
        """Only a whole one is passed on. Otherwise those who wait get another client's, after the next round."""

        def is_due(message: Message) -> bool:
            return isinstance(message, Snapshot) and message.round_index == round_index

        # The others may already be sending the next round's contributions, which have to stay unread.
        snapshot = self._gather([donor], {donor}, is_due, 0, round_index + 1).get(donor)
        with self.losing_faulty():
            if isinstance(snapshot, Snapshot):
                if snapshot.donor != donor or not snapshot.pieces:
                    raise self._link.fault(donor, "sent a snapshot that is empty, or in another's name")
                pieces = [self._link.collect(Weights, donor) for _ in range(snapshot.pieces)]
                behind = self.needs_snapshot(round_index)
                self._link.send(snapshot, behind)
                for piece in pieces:
                    self._link.send(piece, behind)
                if round_index == self.last_round < self._plan.rounds:
                    self._link.send(End(None), behind)
                if (
                    round_index < self.last_round or self._machine.takes_majority
                ):  # where anyone may vouch for the model
                    self.following |= behind
                self.returning.clear()
                return
        if round_index == self.last_round:
            lost = PeerError("the job ended while this client was away, and no client could send it the model")
            self._link.dismiss(self.needs_snapshot(round_index) - {donor}, lost)

    def _gather(
        self, among: Collection[int], heard: set[int], is_due: Callable[[Message], bool], needed: int, round_index: int
    ) -> dict[int, Message]:
        """Wait for one due message from each of `among`, while listening to all of `heard`."""
        invited, arrived, started = set(among), dict[int, Message](), time.monotonic()

        def is_hopeless() -> bool:
            gone = self._link.gone(awaited)
            return gone == awaited or (bool(gone) and needed == self._plan.clients)

        while awaited := (invited & self.alive) - arrived.keys():
            if time.monotonic() > started + 2 * self._link.timeout:  # stale messages keep coming
                break
            worth_waiting = len(arrived) < needed or not awaited <= self._silent_since.keys()
            deadline = started + (self._link.timeout if worth_waiting else min(self._link.timeout, _GRACE))
            with self.losing_faulty():
                got = self._link.receive((heard & self.alive) - arrived.keys(), Lane.CONTROL, deadline, is_hopeless)
                if got is None:
                    awaited = self._link.gone(awaited) if is_hopeless() else awaited
                    break
                client, message = got
                self._silent_since.pop(client, None)
                if client in invited and is_due(message):
                    arrived[client] = message
                else:
                    self._set_aside(client, message)
        for client in awaited - self._silent_since.keys():
            logger.warning("%s missed the deadline of round %d", self._link.parties.name(client), round_index)
            self._silent_since[client] = round_index
        return arrived

    def _set_aside(self, client: int, message: Message) -> None:
        """Deal with a message that is not the one awaited. A late upload is read and thrown away."""
        if isinstance(message, Done) and self._may_end:
            raise EndedError(client)
        if isinstance(message, Done) and self.last_round < self._plan.rounds:
            return
        if isinstance(message, Endorsement) and self._machine.phase is Phase.RECEIPT:
            return
        if self.needed == self._plan.clients or not isinstance(message, Ready | Contribution | Seed | Snapshot | Bye):
            raise self._link.surprise(client, message)
        if isinstance(message, Contribution | Snapshot):
            for _ in range(message.pieces):
                self._link.collect(Piece if isinstance(message, Contribution) else Weights, client)
        # After answering an earlier round's roll call it has a sum to read and a round to train. A snapshot
        # sent now would be stale by then, and the client late again.
        is_waiting = isinstance(message, Ready) and message.round_index >= self._cut_off_in.get(client, 0)
        if is_waiting and client not in self.following:
            self.returning.add(client)
