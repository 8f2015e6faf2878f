"""Masks that a holder of the shared key cannot take off. docs/security.md says who knows each seed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from federatedml.kernel import PRIME, Array, Masks, aes_loops
from federatedml.secureprotol.prf import Secret, labelled
from federatedml.secureprotol.schemes import Sealed
from federatedml.secureprotol.span import Span


class SeededMasks(NamedTuple):
    """Masks that are expanded from secret seeds: pairwise masks, or a self-mask.

    A seed that one client adds and another subtracts, under the same transcript, leaves no trace in their sum.
    """

    plus: Sequence[Secret] = ()
    minus: Sequence[Secret] = ()
    transcript: bytes = b""

    def __repr__(self) -> str:
        return "<SeededMasks>"

    def on(self, sealed: Sealed, tag: int) -> tuple[Sealed, int]:
        """A bare tag would show a function of the plaintext, so it gets a pad."""
        header = sealed.header
        where = header.stream, header.round_index
        pads = [int.from_bytes(key, "little") for key in self._keys("seeded-tag", *where, header.start)]
        masks = Masks(b"".join(self._keys("seeded-mask", *where)), len(self.plus), header.start)
        return sealed.masked(masks), (tag + sum(pads[: len(self.plus)]) - sum(pads[len(self.plus) :])) % PRIME

    def digits(self, span: Span, bits: int) -> Array:
        """Each seed gives a random digit for every coordinate. This is their sum, with nothing carried."""
        keys = b"".join(self._keys("seeded-digits", span.stream, span.round_index))
        aes_loops().digit_sums(Masks(keys, len(self.plus), span.start), bits, out := np.empty(span.width, np.int64))
        return out

    def _keys(self, label: str, *where: int) -> list[bytes]:
        """As `Secret.derive` gives them."""
        message = labelled(label, *where, self.transcript)
        return [seed.mac(message) for seed in (*self.plus, *self.minus)]
