"""What a ciphertext covers: a purpose, a round, a range of coordinates and who sent which."""

import enum
from collections.abc import Iterable, Mapping
from functools import lru_cache, reduce

import numpy as np

from federatedml.kernel import Array, Places

MAX_CLIENTS = 1024
MAX_ROUND = 2**32 - 1
MAX_LENGTH = 2**36
MAX_UPLOADS = 32  # in one round


class Stream(enum.IntEnum):
    """Each purpose has masks of its own, and so has each further upload in a round."""

    UPDATE = 0
    RANGES = 1
    LOSS = 2
    SAMPLES = 3
    CLOSING = 4
    EXACT = 5
    VALIDATION = 6
    METRICS = 7

    def of_upload(self, upload: int) -> int:
        return self + 8 * upload


def purpose(stream: int) -> int:
    """The `Stream` that `of_upload` was called on."""
    return stream % 8


class Masking(enum.IntEnum):
    NONE = 0
    SINGLE = 1
    DOUBLE = 2


class Span:
    __slots__ = ("covered", "length", "masking", "positions", "round_index", "start", "stream", "width")

    def __init__(
        self, stream: int, round_index: int, start: int, width: int,
        masking: Masking = Masking.DOUBLE, positions: Mapping[int, Places] | None = None,
    ) -> None:  # fmt: skip
        """In a sparse round, `positions` has each sender's coordinates, counted from `start`."""
        self.stream, self.round_index, self.start, self.width = stream, round_index, start, width
        self.masking, self.positions = masking, positions
        # The coordinates that anyone sent, or None for all. A ciphertext holds one value for each.
        self.covered = None if positions is None else reduce(Places.__or__, positions.values())
        self.length = width if self.covered is None else len(self.covered)

    def sender_counts(self, senders: int) -> Array:
        """How many of these clients sent each value."""
        if self.positions is None or self.covered is None:
            return np.array([senders.bit_count()])
        sent = np.concatenate([places.indices() for places in self.positions.values()])
        return self.covered.pick(np.bincount(sent, minlength=self.width))

    def spread(self, values: Array) -> Array:
        """A value for every coordinate, with zero where nobody sent one."""
        return values if self.covered is None else self.covered.spread(values)


def bitmap(clients: Iterable[int]) -> int:
    """A set of clients as an integer, in which bit j stands for client j."""
    return sum(1 << client for client in set(clients))


@lru_cache(64)
def members(clients: int) -> tuple[int, ...]:
    found = []
    while clients:
        lowest = clients & -clients
        found.append(lowest.bit_length() - 1)
        clients ^= lowest
    return tuple(found)
