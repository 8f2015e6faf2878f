"""Whom a client shares pairwise masks with. docs/security-argument.md says why a few neighbours are enough."""

from collections.abc import Sequence

_FEWEST = 10


def neighbours_against(colluders: int) -> int:
    """How many each client needs. It takes a coalition of as many to cut the circle in two."""
    return max(_FEWEST, colluders + 2 - colluders % 2)


def neighbours_of(client: int, participants: Sequence[int], count: int) -> list[int]:
    """The nearest `count` on a circle of the participants, half on each side. If there are no more, all the others."""
    if client not in participants:
        return []
    place, reach = participants.index(client), count // 2
    return sorted({participants[(place + step) % len(participants)] for step in range(-reach, reach + 1)} - {client})
