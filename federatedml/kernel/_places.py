"""Sets of coordinates."""

import numpy as np

from federatedml.kernel._dispatch import loops
from federatedml.kernel.reference.masks import Array
from federatedml.kernel.reference.places import flags_of, words_of


class Places:
    """Some of the coordinates below `size`, as one bit each in 64-bit words."""

    def __init__(self, words: Array, size: int) -> None:
        self.words, self.size = words, size
        self._count: int | None = None

    @classmethod
    def flagged(cls, flags: Array) -> "Places":
        return cls(words_of(flags), len(flags))

    def __len__(self) -> int:
        if self._count is None:
            self._count = int(loops().count_places(self.words))
        return self._count

    def __or__(self, other: "Places") -> "Places":
        return Places(self.words | other.words, self.size)

    def __and__(self, other: "Places") -> "Places":
        return Places(self.words & other.words, self.size)

    def __invert__(self) -> "Places":
        return Places.flagged(~flags_of(self.words, self.size))

    def indices(self) -> Array:
        return np.flatnonzero(flags_of(self.words, self.size))

    def within(self, start: int, width: int) -> "Places":
        """Counted from `start`. The range begins with a word, and ends with one or at `size`."""
        return Places(self.words[start // 64 : (start + width + 63) // 64], width)

    def in_order(self, order: Array) -> "Places":
        """The places in a permutation that hold one of these."""
        loops(order).reorder(self.words, order, words := np.empty_like(self.words))
        return Places(words, self.size)

    def pick(self, dense: Array) -> Array:
        """The values at these coordinates."""
        loops(dense).pick(self.words, dense, values := np.empty(len(self), dense.dtype))
        return values

    def spread(self, values: Array) -> Array:
        """The reverse, with zeros between."""
        loops(values).spread(self.words, values, dense := np.empty(self.size, values.dtype))
        return dense
