"""The arbiter's view of who is there: deadlines, dropouts, and clients that come back.

A client that misses a round is still sent its sum, so one that is merely late loses nothing
more. If it stays silent through the next round, it is sent nothing until it speaks again, and
then gets a snapshot of the model from another client. So a dead client costs one timeout, and
at most one round of messages waits for it.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterator

from federatedml.errors import PeerError
from federatedml.framework.job import Plan
from federatedml.framework.wire import Abort, Bye, Lane, Link, Message, Offer, Piece, Snapshot, Weights

logger = logging.getLogger(__name__)

_GRACE = 1.0  # seconds that a round waits for a client that missed the last one


class Attendance:
    def __init__(self, link: Link, plan: Plan) -> None:
        self._link, self._plan = link, plan
        self.alive = set(range(plan.clients))  # those that have not said that they stopped
        self.following = set(self.alive)  # those that have been sent every sum
        self.returning: set[int] = set()  # those that wait for a snapshot
        self._silent_since: dict[int, int] = {}
        self._cut_off_in: dict[int, int] = {}  # the first round whose sums a client was not sent

    def roll_call(self, round_index: int, stream: int, among: Collection[int]) -> Iterator[tuple[int, Offer]]:
        """The offers that come in time. There are at least `min_clients`, or this raises."""

        def is_due(message: Message) -> bool:
            if not isinstance(message, Offer):
                return False
            return (message.ciphertext.round_index, message.ciphertext.header.stream) == (round_index, stream)

        needed = self._plan.min_clients if round_index else self._plan.clients
        present = set()
        for client, offer in self._gather(among, self.alive, is_due, needed, round_index):
            if isinstance(offer, Offer):
                present.add(client)
                yield client, offer
        if len(present) < needed:
            when = f" in round {round_index}, which needs {needed} clients" if round_index else " during set-up"
            raise self._link.silence(set(range(self._plan.clients)) - present - self.returning, when)
        for client, since in self._silent_since.items():
            if client in self.following and since < round_index <= self._plan.rounds:
                self.following.remove(client)
                self._cut_off_in[client] = round_index

    def broadcast(self, message: Message, clients: Collection[int] | None = None) -> None:
        for client, error in self._link.try_send(message, self.following if clients is None else clients).items():
            self._lose(client, error)

    def needs_snapshot(self, round_index: int) -> set[int]:
        """After the last round everyone who is behind gets one, to find whenever they wake."""
        return self.alive - self.following if round_index == self._plan.rounds else set(self.returning)

    def relay_snapshot(self, round_index: int, donor: int) -> None:
        def is_due(message: Message) -> bool:
            return isinstance(message, Snapshot) and message.round_index == round_index

        # The others may already be sending the next round's offers, which have to stay unread.
        for _, snapshot in list(self._gather([donor], {donor}, is_due, 0, round_index + 1)):
            if isinstance(snapshot, Snapshot):
                behind = self.needs_snapshot(round_index)
                self.broadcast(snapshot, behind)
                for _ in range(snapshot.pieces):
                    self.broadcast(self._link.expect(Weights, donor), behind & self.alive)
                if round_index < self._plan.rounds:
                    self.following |= behind & self.alive
                self.returning.clear()
                return
        if round_index == self._plan.rounds:
            lost = PeerError("the job ended while this client was away, and no client could send it the model")
            self._link.abort(lost, self.needs_snapshot(round_index))

    def discard(self, client: int, head: Offer | Snapshot) -> None:
        for _ in range(head.pieces):
            self._link.expect(Piece if isinstance(head, Offer) else Weights, client)

    def see_off(self) -> None:
        """Stay until the clients have read the last sum: an engine may drop our queues when we exit."""
        list(self._gather(self.following, self.following, lambda last: isinstance(last, Bye), 0, self._plan.rounds))

    def _gather(
        self, among: Collection[int], heard: set[int], is_due: Callable[[Message], bool], needed: int, round_index: int
    ) -> Iterator[tuple[int, Message]]:
        """Wait for one due message from each of `among`, while listening to all of `heard`."""
        invited, arrived, started = set(among), set[int](), time.monotonic()
        while awaited := (invited & self.alive) - arrived:
            worth_waiting = len(arrived) < needed or not awaited <= self._silent_since.keys()
            deadline = started + (self._link.timeout if worth_waiting else min(self._link.timeout, _GRACE))
            got = self._link.receive(heard - arrived, Lane.CONTROL, deadline)
            if got is None:
                break
            client, message = got
            self._silent_since.pop(client, None)
            if client in invited and is_due(message):
                arrived.add(client)
                yield client, message
            else:
                self._set_aside(client, message, round_index)
                if time.monotonic() > started + 2 * self._link.timeout:
                    break
        for client in awaited - self._silent_since.keys():
            logger.warning("%s missed the deadline of round %d", self._link.parties.name(client), round_index)
            self._silent_since[client] = round_index

    def _set_aside(self, client: int, message: Message, round_index: int) -> None:
        """Deal with a message that is not the one awaited. A late upload is read and thrown away."""
        if isinstance(message, Abort) and not message.fatal and round_index:
            self._lose(client, self._link.surprise(client, message))
        elif not self._plan.allows_dropouts or not isinstance(message, Offer | Snapshot | Bye):
            raise self._link.surprise(client, message)
        elif not isinstance(message, Bye):
            self.discard(client, message)
            # After an earlier round's offer it has a sum to read and a round to train. A snapshot
            # sent now would be stale by then, and the client late again.
            cut_off_in = self._cut_off_in.get(client, 0)
            is_waiting = isinstance(message, Offer) and message.ciphertext.round_index >= cut_off_in
            if is_waiting and client not in self.following:
                self.returning.add(client)

    def _lose(self, client: int, error: Exception) -> None:
        for group in (self.alive, self.following, self.returning):
            group.discard(client)
        if len(self.alive) < self._plan.min_clients:
            raise error
        logger.warning("going on without a client: %s", error)
