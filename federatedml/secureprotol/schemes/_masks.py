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
    """Each mask's number, and where it was added; then where it was subtracted. It is gone where it was both."""
    return positions, {} if masking is Masking.SINGLE else {j + 1: sent for j, sent in positions.items()}


def mask_count(positions: Mapping[int, Places], masking: Masking) -> int:
    """How many masks the senders generate in all: each encrypts its own values and decrypts the sum."""
    to_encrypt = sum(map(len, positions.values())) * (1 if masking is Masking.SINGLE else 2)
    plus, minus = sparse_terms(positions, masking)
    cancelled = sum(len(plus[number] & minus[number]) for number in plus.keys() & minus.keys())
    to_decrypt = to_encrypt - 2 * cancelled
    return to_encrypt + len(positions) * to_decrypt


def cheaper_masking(positions: Mapping[int, Places]) -> Masking:
    return min(Masking.DOUBLE, Masking.SINGLE, key=lambda masking: mask_count(positions, masking))
