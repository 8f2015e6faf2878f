"""Who takes part in a job, and the one thing that the roles ask of a framework: to move bytes."""

import enum
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Protocol

ARBITER = -1  # clients are numbered from 0


class Party(NamedTuple):
    role: str
    party_id: str

    def __str__(self) -> str:
        return f"{self.role} {self.party_id}"


@dataclass(frozen=True)
class Parties:
    job: str
    clients: tuple[Party, ...]  # the guest, then the hosts
    arbiter: Party

    def name(self, number: int) -> str:
        return str(self.arbiter if number == ARBITER else self.clients[number])

    def names(self, numbers: Collection[int]) -> str:
        return ", ".join(self.name(number) for number in sorted(numbers))

    @property
    def at_arbiters_site(self) -> Party | None:
        return next((client for client in self.clients if client.party_id == self.arbiter.party_id), None)


class Lane(enum.Enum):
    """Pieces of a model travel apart from other messages, and so can wait unread until needed."""

    CONTROL = "control"
    BULK = "bulk"


class Channel(Protocol):
    """Delivers whole messages between a client and the arbiter, in order within a lane.

    It need not hide or authenticate them, nor notice that a peer has died.
    """

    def send(self, peer: int, lane: Lane, data: bytes, timeout: float) -> None:
        """Queue a message behind all earlier ones to that peer. Raise PeerError if none leave in time."""

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, bytes] | None:
        """The next message from any of these peers and its sender, or None after `timeout` seconds."""

    def flush(self, timeout: float) -> None:
        """Wait until queued messages have left."""
