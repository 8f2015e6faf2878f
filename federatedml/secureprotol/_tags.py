"""Linear tags, with which clients check a sum. docs/security.md has the argument.

A tag is a secret linear function of the plaintext plus a one-time pad, modulo a prime. Tags add
as ciphertexts do. The function is taken over the integers, not modulo 2**bits, where a shift by
half the modulus would pass every other time. So a true sum must not wrap; the encoding sees to it.
"""

import operator
from collections.abc import Mapping

import numpy as np

from federatedml.secureprotol._kernel import loops
from federatedml.secureprotol._prf import Keystream, derive
from federatedml.secureprotol._reference import ROW, Array
from federatedml.secureprotol._span import Span

PRIME = 2**61 - 1
_SECURITY_BITS = 44


class Tagger:
    """Tags the pieces of one stream in one round, under a key that no other stream or round has."""

    def __init__(self, key: bytes, modulus_bits: int, widest: int) -> None:
        self._key = key
        weight_bits = min(22, 54 - modulus_bits)  # a row's inner product then fits 64 bits
        columns = -(-_SECURITY_BITS // weight_bits)
        count = columns * -(-widest // ROW)
        random = Keystream(derive(key, "tag-function")).head(columns * ROW // 2 + count, np.dtype("<u8"))
        self._weights = (random[:-count].view("<i4") & ((1 << weight_bits) - 1)).reshape(columns, ROW)
        self._coefficients: list[int] = random[-count:].tolist()

    def tag(self, values: Array, span: Span, senders: int) -> int:
        """The tag of one client's values, or the sum of the tags of those whose sum this is."""
        dense = span.spread(values)
        sums = np.empty((-(-len(dense) // ROW), len(self._weights)), np.int64)
        loops(dense).row_sums(dense, self._weights, sums)
        digest: int = sum(map(operator.mul, sums.ravel().tolist(), self._coefficients))
        return (digest + self._pads(span, senders)) % PRIME

    def _pads(self, span: Span, senders: int) -> int:
        """Client j's pad is the j-th 128-bit block of a keystream."""
        size = (senders.bit_length() + 7) // 8
        present = np.unpackbits(np.frombuffer(senders.to_bytes(size, "little"), np.uint8), bitorder="little")
        words = Keystream(derive(self._key, "tag-pad", span.start)).head(32 * size, np.dtype("<u4"))
        totals = (present.astype(np.uint64) @ words.reshape(-1, 4)).tolist()
        return sum(total << (32 * place) for place, total in enumerate(totals))


def pairwise_pad(client: int, secrets: Mapping[int, bytes], span: Span) -> int:
    """Hides a tag from holders of the shared key, to whom it would show a function of the update."""
    total = 0
    for peer, secret in secrets.items():
        pad = int.from_bytes(derive(secret, "pairwise-tag", span.stream, span.round_index, span.start), "little")
        total += pad if client < peer else -pad
    return total % PRIME
