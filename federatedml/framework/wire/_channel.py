"""The one thing that the roles ask of a framework: to move bytes."""

import enum
from collections.abc import Collection
from typing import Protocol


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
