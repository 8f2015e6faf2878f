"""Masks that a holder of the shared key cannot take off. docs/security-argument.md says who knows each seed."""

from collections.abc import Sequence

import numpy as np
from blake3 import blake3

from federatedml.kernel import PRIME, Array, Masks, aes_loops
from federatedml.secureprotol.prf import Secret, labelled
from federatedml.secureprotol.schemes import Sealed, SignedKeys
from federatedml.secureprotol.span import MAX_LENGTH, Span

# One keystream serves three uses. The masks take it from its start, and these lie far beyond their end.
_DIGITS, _PADS = 4 * MAX_LENGTH, 8 * MAX_LENGTH


class SeededMasks:
    """Masks that are expanded from secret seeds: pairwise masks, or a self-mask.

    A seed that one client adds and another subtracts, under the same transcript, leaves no trace in their sum.
    """

    def __init__(self, plus: Sequence[Secret] = (), minus: Sequence[Secret] = (), transcript: bytes = b"") -> None:
        self._plus, self._minus, self.transcript = plus, minus, transcript
        self._derived: dict[tuple[int, int], SignedKeys] = {}

    def keys(self, span: Span) -> SignedKeys:
        """The pieces of an upload share them."""
        if (where := (span.stream, span.round_index)) not in self._derived:
            message = labelled("seeded", *where, self.transcript)
            self._derived[where] = SignedKeys(_keys(self._plus, message), _keys(self._minus, message))
        return self._derived[where]

    def on(self, sealed: Sealed, tag: int) -> tuple[Sealed, int]:
        """For a ciphertext that is already made."""
        span = Span(sealed.header.stream, sealed.round_index, sealed.header.start, len(sealed))
        return sealed.masked(self.keys(span)), padded(tag, self.keys(span), span)

    def digits(self, span: Span, bits: int) -> Array:
        """Each seed gives a random digit for every coordinate. This is their sum, with nothing carried."""
        return _digit_sums(self.keys(span), _DIGITS + span.start, span.width, bits)


def padded(tag: int, keys: SignedKeys, span: Span) -> int:
    """A bare tag would show a function of the plaintext. So each key adds a 128-bit number to it, or takes one off."""
    first, second, third, fourth = map(int, _digit_sums(keys, _PADS + span.start, 4, 32))
    return (tag + first + (second << 32) + (third << 64) + (fourth << 96)) % PRIME


def _keys(seeds: Sequence[Secret], message: bytes) -> bytes:
    """By keyed BLAKE3, which takes a fraction of the time of Python's HMAC."""
    return b"".join([blake3(message, key=seed).digest() for seed in seeds])


def _digit_sums(keys: SignedKeys, start: int, count: int, bits: int) -> Array:
    aes_loops().digit_sums(Masks().with_keys(*keys, start, 32), bits, out := np.empty(count, np.int64))
    return out
