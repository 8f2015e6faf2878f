"""Masks that a holder of the shared key cannot take off. docs/security.md says who knows each seed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from federatedml.kernel import Array
from federatedml.secureprotol.prf import Keystream, derive
from federatedml.secureprotol.schemes import Sealed
from federatedml.secureprotol.span import Span
from federatedml.secureprotol.tags import PRIME


@dataclass(frozen=True, repr=False)
class Blinds:
    """What some seeds add, and others subtract. A seed that is on both sides of a sum leaves no trace in it."""

    plus: Sequence[bytes] = ()
    minus: Sequence[bytes] = ()

    def on(self, sealed: Sealed, tag: int) -> tuple[Sealed, int]:
        """A bare tag would show a function of the plaintext, so it gets a pad."""
        header = sealed.header
        where = header.stream, header.round_index
        added, subtracted = (
            sum(int.from_bytes(derive(seed, "blind-tag", *where, header.start), "little") for seed in seeds)
            for seeds in (self.plus, self.minus)
        )
        return sealed.masked(*self._keystreams("blind-mask", *where)), (tag + added - subtracted) % PRIME

    def digits(self, span: Span, bits: int) -> Array:
        """Each seed gives a random digit for every coordinate. This is their sum, with nothing carried."""
        added, subtracted = (
            sum((one.head(span.width, np.dtype("<u4")) >> (32 - bits) for one in group), np.zeros(span.width, np.int64))
            for group in self._keystreams("blind-digits", span.stream, span.round_index, span.start)
        )
        return added - subtracted

    def _keystreams(self, label: str, *where: int) -> list[list[Keystream]]:
        return [[Keystream(derive(seed, label, *where)) for seed in seeds] for seeds in (self.plus, self.minus)]
