"""Which masks are left on a sum, and what they cost (paper, sections 3.3, 3.6 and 4.1)."""

from collections.abc import Iterator, Mapping

import numpy as np

from federatedml.kernel import Array
from federatedml.secureprotol.span import Masking, members


def dense_terms(senders: int, masking: Masking) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The masks added to a sum of these senders, and those subtracted from it.

    Under double masking client j adds mask j and subtracts mask j + 1, so only the two ends of
    each run of neighbours remain. The chain does not wrap: the full sum would be in the clear.
    """
    if masking is Masking.SINGLE:
        return members(senders), ()
    after = senders << 1
    return members(senders & ~after), members(after & ~senders)


def sparse_terms(positions: Mapping[int, Array], width: int, masking: Masking) -> Iterator[tuple[int, int, Array]]:
    """`dense_terms`, coordinate by coordinate: a mask's number, its sign, and where it remains."""
    for client, sent in positions.items():
        if masking is Masking.SINGLE:
            yield client, 1, sent
        else:
            yield client, 1, _without(sent, positions.get(client - 1), width)
            yield client + 1, -1, _without(sent, positions.get(client + 1), width)


def mask_count(positions: Mapping[int, Array], width: int, masking: Masking) -> int:
    """How many masks the senders generate in all: each encrypts its own values and decrypts the sum."""
    to_encrypt = sum(map(len, positions.values())) * (1 if masking is Masking.SINGLE else 2)
    to_decrypt = sum(len(where) for _, _, where in sparse_terms(positions, width, masking))
    return to_encrypt + len(positions) * to_decrypt


def cheaper_masking(positions: Mapping[int, Array], width: int) -> Masking:
    return min(Masking.DOUBLE, Masking.SINGLE, key=lambda masking: mask_count(positions, width, masking))


def _without(sent: Array, neighbour: Array | None, width: int) -> Array:
    if neighbour is None:
        return sent
    remains = np.ones(width, bool)
    remains[neighbour] = False
    return sent.compress(remains.take(sent))
