"""Linear tags, with which clients check a sum. docs/security.md has the argument.

A tag is a secret linear function of the plaintext plus a one-time pad, modulo a prime. Tags add
as ciphertexts do. The function is taken over the integers, not modulo 2**bits, where a shift by
half the modulus would pass every other time. So a true sum must not wrap; the encoding sees to it.
"""

import numpy as np

from federatedml.kernel import ROW, Masks, RowSums, aes_loops
from federatedml.secureprotol.prf import keystream
from federatedml.secureprotol.span import Span

_SECURITY_BITS = 44


class Tagger:
    """Tags the pieces of one stream in one round, under a key that no other stream or round has."""

    def __init__(self, key: bytes, modulus_bits: int, widest: int) -> None:
        self._key = Masks(key)
        weight_bits = min(22, 54 - modulus_bits)  # a row's inner product then fits 64 bits
        columns = -(-_SECURITY_BITS // weight_bits)
        count = columns * -(-widest // ROW)
        random = keystream(key, columns * ROW // 2 + count, np.dtype("<u8"))
        self.weights = (random[:-count].view("<i4") & ((1 << weight_bits) - 1)).reshape(columns, ROW)
        self._coefficients = random[-count:]

    def tag(self, rows: RowSums, span: Span, senders: int) -> int:
        """The tag of one client's plaintext, or the sum of the tags of those whose sum it is."""
        who, tag = senders.to_bytes((senders.bit_length() + 7) // 8, "little"), bytearray(8)
        aes_loops().tag(rows.sums, self._coefficients, self._key, span.start + 1, who, tag)
        return int.from_bytes(tag, "little")
