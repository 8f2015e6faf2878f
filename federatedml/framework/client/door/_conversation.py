"""A client's messages with the arbiter, held to the protocol's table."""

from collections.abc import Collection, Iterable
from typing import Any

from federatedml.buffers import Buffer
from federatedml.errors import FlasheError, IntegrityError
from federatedml.framework.client.door._transcript import Transcript
from federatedml.framework.job import ARBITER
from federatedml.framework.protocol import Phase, StateMachine
from federatedml.framework.wire import (
    End,
    GiveUp,
    Lane,
    Link,
    Message,
    Participants,
    Piece,
    Snapshot,
    Total,
    Unmask,
    Weights,
    numbers_in,
)
from federatedml.secureprotol.span import Stream, purpose

# Only some clients get these, so they cannot be in the transcript. A model that is relayed enters it as a state.
_FOR_SOME = Unmask, Snapshot, Weights, End


class RepeatError(Exception):
    """A participant has dropped out, and the others go through the round again without it."""


class GivenUpError(Exception):
    """A participant has dropped out, so the round or the validation that is under way changes nothing."""


class Conversation:
    """Sends and accepts only what the table has for the present phase, and puts what arrives in the transcript."""

    def __init__(self, link: Link, machine: StateMachine, transcript: Transcript) -> None:
        self.link, self.machine, self.transcript = link, machine, transcript
        self.participants = tuple(range(machine.plan.clients))
        self.donor: int | None = None  # the client that the arbiter has asked for a snapshot of this round
        self.listen()

    def listen(self, is_on: bool = True) -> None:
        """A program's runs take turns on one link."""
        self.link.on_receipt = self._note if is_on else lambda message, data: None

    def say(self, head: Message, pieces: Iterable[Message] = ()) -> None:
        """Unless the arbiter adds pieces as they come, the head goes last, as a sign that all are there."""
        goes_first = self.machine.is_pipelined or self.machine.phase is Phase.FIRST_WEIGHTS
        if goes_first:
            self._send(head)
        for piece in pieces:
            self._send(piece)
        if not goes_first:
            self._send(head)

    def hear(self, *kinds: type) -> Any:
        """The arbiter's next message, which must be of one of these kinds, unless it calls the sum off."""
        machine = self.machine
        message = self.link.next_from(ARBITER, Lane.BULK if kinds[0] in (Piece, Weights) else Lane.CONTROL)
        is_call_off = type(message) is machine.call_off
        if not is_call_off and (type(message) not in kinds or type(message) not in machine.rule.answers):
            raise self.link.surprise(ARBITER, message)
        if isinstance(message, Participants):
            self._accept(message, self.participants if is_call_off else range(machine.plan.clients))
        if isinstance(message, Total | GiveUp | End) and message.donor is not None:
            self.donor = message.donor
        if is_call_off and isinstance(message, Participants):
            machine.repeat_round()
            raise RepeatError
        if is_call_off:
            raise GivenUpError
        return message

    def _send(self, message: Message) -> None:
        if type(message) not in self.machine.rule.sends:
            raise FlasheError(f"the protocol has no {type(message).__name__} in the phase {self.machine.phase.name}")
        self.link.send(message)

    def _note(self, message: Message, data: Buffer) -> None:
        # Hashing an update takes time. Without pairwise masks, a forged one opens no upload that was closed,
        # and a trainer's closing finds it.
        is_update = isinstance(message, Piece) and purpose(message.ciphertext.header.stream) == Stream.UPDATE
        binds_updates = self.machine.plan.protection.pairwise or not self.machine.has(Phase.CLOSING)
        if not isinstance(message, _FOR_SOME) and (binds_updates or not is_update):
            self.transcript.add(data)

    def _accept(self, message: Participants, eligible: Collection[int]) -> None:
        listed, fewest = numbers_in(message.clients[: 8 * len(eligible) + 1]), self.machine.plan.min_clients
        if listed != sorted(set(listed) & set(eligible)) or len(listed) < fewest:
            raise IntegrityError(
                f"the arbiter lists the participants {listed}, but a round takes at least {fewest} of {list(eligible)}"
            )
        self.participants = tuple(listed)
