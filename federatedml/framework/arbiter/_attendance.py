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
from federatedml.framework.job import Plan
from federatedml.framework.wire import (
    Bye,
    Contribution,
    Done,
    End,
    FaultError,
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


class Attendance:
    def __init__(self, link: Link, plan: Plan) -> None:
        self._link, self._plan = link, plan
        self.needed = plan.clients  # the fewest that the job can go on with, at this stage
        self.alive = set(range(plan.clients))  # those that have neither stopped nor been found at fault
        self.following = set(self.alive)  # those that have been sent every sum
        self.returning: set[int] = set()  # those that wait for a snapshot
        self._silent_since: dict[int, int] = {}
        self._cut_off_in: dict[int, int] = {}  # the first round whose sums a client was not sent
        self._last_fault: FaultError | None = None
        self.last_round = plan.rounds
        self.can_give_up = plan.gives_up  # the sum that is under way
        self._may_end = False
        self._rounds_spoiled = Counter[int]()
        self._sits_out_until: dict[int, int] = {}

    def call_roll(self, round_index: int) -> tuple[int, ...]:
        """Fix who is in a round, and tell all."""
        self._may_end = True
        if not self._plan.allows_dropouts:
            return tuple(sorted(self.alive))
        here = self.quorum(
            round_index, self.hear(round_index, lambda message: message == Ready(round_index), self.following)
        )
        trusted = [client for client in here if self._sits_out_until.get(client, 0) < round_index]
        roll = tuple(trusted if len(trusted) >= self.needed else here)
        self.broadcast(Participants(as_numbers(roll)))
        return roll

    def hear(self, round_index: int, is_due: Callable[[Message], bool], among: Collection[int]) -> dict[int, Any]:
        """The due messages that come in time."""
        self._last_fault = None
        try:
            heard = self._gather(among, self.alive, is_due, self.needed, round_index)
        finally:
            self._may_end = False
        for client, since in self._silent_since.items():
            if client in self.following and since < round_index <= self.last_round:
                self.following.remove(client)
                self._cut_off_in[client] = round_index
        return heard

    def remaining(self, round_index: int, heard: Mapping[int, T]) -> dict[int, T]:
        """`quorum`, after the roll. A sum that can be given up needs none, since the next roll may have others."""
        return self.quorum(round_index, heard, self.can_give_up and 0 < round_index <= self.last_round)

    def quorum(self, round_index: int, heard: Mapping[int, T], any_will_do: bool = False) -> dict[int, T]:
        """What came from those who are still in the job, if they are enough."""
        left = {client: heard[client] for client in sorted(heard) if client in self.alive}
        if len(left) >= (1 if any_will_do else self.needed):
            return left
        when = f" in round {round_index}, which needs {self.needed} clients" if round_index else " during set-up"
        if round_index > self.last_round:
            when = " after the last round"
        silent = self.alive & self._silent_since.keys()
        causes = [self._last_fault, self._link.silence(silent, when) if silent else None]
        raise PeerError("; and ".join(map(str, filter(None, causes))) or f"too few clients are present{when}")

    def bench(self, round_index: int, culprits: Collection[int]) -> None:
        """Those who have cost everyone a round sit out 1, then 3, then 7 and so on, unless they are needed."""
        logger.warning("round %d is given up, since %s dropped out", round_index, self._link.parties.names(culprits))
        for client in culprits:
            self._rounds_spoiled[client] += 1
            self._sits_out_until[client] = round_index + 2 ** self._rounds_spoiled[client] - 1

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

    def relay_snapshot(self, round_index: int, donor: int) -> None:
        """Only a whole one is passed on. Otherwise those who wait get another client's, after the next round."""

        def is_due(message: Message) -> bool:
            return isinstance(message, Snapshot) and message.round_index == round_index

        # The others may already be sending the next round's offers, which have to stay unread.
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
                if round_index < self.last_round or self._plan.takes_majority:  # where anyone may vouch for the model
                    self.following |= behind
                self.returning.clear()
                return
        if round_index == self.last_round:
            lost = PeerError("the job ended while this client was away, and no client could send it the model")
            self._link.dismiss(self.needs_snapshot(round_index) - {donor}, lost)

    def see_off(self) -> None:
        """Stay until the clients have read the last sum: an engine may drop our queues when we exit."""
        self._last_fault = None
        done = self._gather(self.following, self.following, lambda last: isinstance(last, Bye), 0, self.last_round)
        if not done and self._last_fault:
            raise self._last_fault

    def _gather(
        self, among: Collection[int], heard: set[int], is_due: Callable[[Message], bool], needed: int, round_index: int
    ) -> dict[int, Message]:
        """Wait for one due message from each of `among`, while listening to all of `heard`."""
        invited, arrived, started = set(among), dict[int, Message](), time.monotonic()
        while awaited := (invited & self.alive) - arrived.keys():
            if time.monotonic() > started + 2 * self._link.timeout:  # stale messages keep coming
                break
            worth_waiting = len(arrived) < needed or not awaited <= self._silent_since.keys()
            deadline = started + (self._link.timeout if worth_waiting else min(self._link.timeout, _GRACE))
            with self.losing_faulty():
                got = self._link.receive((heard & self.alive) - arrived.keys(), Lane.CONTROL, deadline)
                if got is None:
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
        if self.needed == self._plan.clients or not isinstance(message, Ready | Contribution | Seed | Snapshot | Bye):
            raise self._link.surprise(client, message)
        if isinstance(message, Contribution | Snapshot):
            for _ in range(message.pieces):
                self._link.collect(Piece if isinstance(message, Contribution) else Weights, client)
        # After answering an earlier round's roll it has a sum to read and a round to train. A snapshot
        # sent now would be stale by then, and the client late again.
        is_waiting = isinstance(message, Ready) and message.round_index >= self._cut_off_in.get(client, 0)
        if is_waiting and client not in self.following:
            self.returning.add(client)
