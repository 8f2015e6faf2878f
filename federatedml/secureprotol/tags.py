"""Linear tags, with which clients check a sum. docs/security-argument.md has the argument.

A tag is a secret linear function of the plaintext plus a one-time pad, modulo a prime. Tags add
as ciphertexts do. The function is taken over the integers, not modulo 2**bits, where a shift by
half the modulus would pass every other time. So a true sum must not wrap; the encoding sees to it.
"""

import numpy as np

from federatedml.kernel import ROW, Masks, RowSums, aes_loops
from federatedml.secureprotol.span import Span

_SECURITY_BITS = 44


class Tagger:
    """Tags the pieces of one stream in one round, under a key that no other stream or round has."""

    def __init__(self, key: bytes, modulus_bits: int) -> None:
        weight_bits = min(22, 54 - modulus_bits)  # a row's inner product then fits 64 bits
        self.weights = np.empty((-(-_SECURITY_BITS // weight_bits), ROW), "<i4")
        aes_loops().tag_weights(Masks(key, 1), weight_bits, self.weights)
        self._rest = Masks(key, 1, self.weights.size)

    def tag(self, rows: RowSums, span: Span, senders: int) -> int:
        """The tag of one client's plaintext, or the sum of the tags of those whose sum it is."""
        who = senders.to_bytes((senders.bit_length() + 7) // 8, "little")
        tag: int = aes_loops().tag(rows.sums, self._rest, span.start + 1, who)
        return tag
