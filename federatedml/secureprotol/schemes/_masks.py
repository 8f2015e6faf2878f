"""Which masks are left on a sum, and what they cost (paper, sections 3.3, 3.6 and 4.1)."""

from collections.abc import Mapping
from functools import lru_cache

from federatedml.kernel import Places
from federatedml.secureprotol.span import Masking, members

Terms = Mapping[int, Places]


@lru_cache(64)
def dense_terms(senders: int, masking: Masking) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The masks added to a sum of these senders, and those subtracted from it.

    Under double masking client j adds mask j and subtracts mask j + 1, so only the two ends of
    each run of neighbours remain. The chain does not wrap: the full sum would be in the clear.
    """
    if masking is Masking.SINGLE:
        return members(senders), ()
    after = senders << 1
    return members(senders & ~after), members(after & ~senders)


def sparse_terms(positions: Mapping[int, Places], masking: Masking) -> tuple[Terms, Terms]:
    """`dense_terms`, coordinate by coordinate: each mask's number, and where it remains."""
    if masking is Masking.SINGLE:
        return positions, {}

    def without(client: int, neighbour: int) -> Places:
        return positions[client] - positions[neighbour] if neighbour in positions else positions[client]

    return {j: without(j, j - 1) for j in positions}, {j + 1: without(j, j + 1) for j in positions}


def mask_count(positions: Mapping[int, Places], masking: Masking) -> int:
    """How many masks the senders generate in all: each encrypts its own values and decrypts the sum."""
    to_encrypt = sum(map(len, positions.values())) * (1 if masking is Masking.SINGLE else 2)
    to_decrypt = sum(len(where) for terms in sparse_terms(positions, masking) for where in terms.values())
    return to_encrypt + len(positions) * to_decrypt


def cheaper_masking(positions: Mapping[int, Places]) -> Masking:
    return min(Masking.DOUBLE, Masking.SINGLE, key=lambda masking: mask_count(positions, masking))
