"""What the roles ask of a channel, and the little that a channel asks of a framework's engine."""

import enum
from collections.abc import Collection
from typing import Protocol

from federatedml.buffers import Buffer
from federatedml.errors import PeerError


class Lane(enum.IntEnum):
    """Pieces of a model are kept apart from other messages, and so can wait unread until needed."""

    CONTROL = 1
    BULK = 2


class FaultError(PeerError):
    """A failure that can be put down to one party."""

    def __init__(self, peer: int, text: str) -> None:
        super().__init__(text)
        self.peer = peer


class Channel(Protocol):
    """Delivers whole messages between a client and the arbiter, once each and in order.

    It need not hide or authenticate them.
    """

    def send(self, peer: int, lane: Lane, data: Buffer) -> None:
        """Queue a message. Once it has arrived, so have all earlier ones, in either lane."""

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, Buffer] | None:
        """The next message from any of these peers and its sender, or None after `timeout` seconds."""

    def flush(self, patience: float) -> None:
        """Wait until all is delivered, but for peers that take nothing for `patience` seconds."""

    def trouble(self, peer: int) -> str | None:
        """What is known to be wrong between here and a peer."""

    def quiet(self, peer: int) -> float | None:
        """For how many seconds a peer has shown no sign of life, if the channel can tell."""


class Engine(Protocol):
    """Carries frames, each under a tag. It may lose, delay or repeat them, and any call may fail or never return."""

    is_local: bool  # it loses nothing, and holds unread frames for free
    returns_at_once: bool  # from a push, and keeps the frame in this process until it is delivered

    def open(self, peer: int) -> None:
        """Called for one peer at a time, before anything else."""

    def push(self, peer: int, tag: str, frame: bytes) -> None:
        """A tag is used again only for the same content."""

    def pull(self, peer: int, tag: str) -> bytes:
        """Wait for that frame. For each peer, one thread pulls and another pushes.

        A tag begins with a number, and one with a lower number is never asked for later.
        """

    def close(self) -> None:
        """End the pulls that are waiting, if they can be ended."""
