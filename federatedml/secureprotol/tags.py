"""Linear tags, with which clients check a sum. docs/security.md has the argument.

A tag is a secret linear function of the plaintext plus a one-time pad, modulo a prime. Tags add
as ciphertexts do. The function is taken over the integers, not modulo 2**bits, where a shift by
half the modulus would pass every other time. So a true sum must not wrap; the encoding sees to it.
"""

import struct

import numpy as np

from federatedml.kernel import PRIME, ROW, Masks, RowSums, aes_loops, loops
from federatedml.secureprotol.prf import keystream
from federatedml.secureprotol.span import Span, members

_SECURITY_BITS = 44
_COUNTER = struct.Struct("<QQ")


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
        loops().inner_product(rows.sums, self._coefficients, digest := np.empty(1, "<u8"))
        return (int(digest[0]) + self._pads(span, senders)) % PRIME

    def _pads(self, span: Span, senders: int) -> int:
        """A pad is the keystream block whose counter has the piece in its high word, and the client in its low."""
        blocks = bytearray().join([_COUNTER.pack(client, span.start + 1) for client in members(senders)])
        aes_loops().encrypt(self._key, np.frombuffer(blocks, np.uint8))
        return sum([low | high << 64 for low, high in _COUNTER.iter_unpack(blocks)])
