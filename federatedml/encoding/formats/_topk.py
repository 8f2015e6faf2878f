"""Per-layer top-s% selection, and the secret order that hides it (paper, Algorithm 1)."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from federatedml.encoding.format import Format, FormatState, Selection, Stage, Sums, Update
from federatedml.encoding.layout import Layout
from federatedml.encoding.quantize import Codec
from federatedml.kernel import Array, Masks, Places, Target, fitted, loops
from federatedml.secureprotol.span import Span

_ALWAYS_SENT = 64  # a tensor sends at least this many values, so small ones go whole


class TopK(Stage):
    """Sends only each tensor's largest values. `percent_of` gives each round's percentage."""

    sends_positions = True

    def __init__(self, inner: Format, percent_of: Callable[[int], float]) -> None:
        super().__init__(inner)
        self._percent_of = percent_of

    def opens(self, round_index: int) -> bool:
        return True

    def percent(self, round_index: int) -> float:
        return self._percent_of(round_index)

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        update.measure()
        chosen = hold_back(self.layout, update.values, self.percent(sums.round_index), update.held_back)
        update.selection = _Permuted(chosen, sums.secret_order())
        return self.inner.average(update, kept, sums)


class _Permuted(Selection):
    """`order` holds the coordinate at each place on the wire. Positions are places."""

    def __init__(self, chosen: Array, order: Array) -> None:
        self.positions = Places.flagged(chosen).in_order(order)
        self._order = order
        self._encoded: Array | None = None
        self._sums: list[tuple[Span, Array]] = []

    @property
    def coordinates(self) -> Array:
        return cast(Places, self.positions).pick(self._order)

    def take(self, codec: Codec, values: Array, span: Span) -> Array:
        if self._encoded is None:
            self._encoded = codec.encode(values, 0)
        taken = np.empty(span.length, self._encoded.dtype)
        loops(taken, self._order).take(_covered(span).words, self._encoded, self._order_in(span), taken)
        return taken

    def put(
        self, codec: Codec, open_sum: Callable[[Target | None], Array], span: Span, share: float, mean: Array
    ) -> None:
        self._sums.append((span, open_sum(None)))

    def finish(self, codec: Codec, share: float, mean: Array) -> None:
        """Restore the order."""
        total = np.zeros(len(mean), self._sums[0][1].dtype)
        for span, values in self._sums:
            loops(values, self._order).place(_covered(span).words, values, self._order_in(span), total)
        codec.decode(total, 0, share, mean)

    def _order_in(self, span: Span) -> Array:
        return self._order[span.start : span.start + span.width]


def _covered(span: Span) -> Places:
    return cast(Places, span.covered)


def hold_back(layout: Layout, update: Array, percent: float, held: Array) -> Array:
    """Move all but exactly the k largest of each tensor to `held`. Returns which coordinates stay."""
    chosen = np.ones(layout.size, bool)
    for tensor, part in zip(layout.tensors, layout.slices, strict=True):
        count = max(_ALWAYS_SENT, math.ceil(tensor.size * percent / 100))
        if count < tensor.size:
            loops(update).keep_largest(update[part], count, held[part], chosen[part])
    return chosen


def permutation(key: bytes, size: int) -> Array:
    """The coordinate at each place of a pseudorandom order."""
    order = np.empty(size, np.int32 if size < 2**31 else np.int64)
    loops(order).shuffle(fitted(Masks(key, 1), 32, 2 * size), order)
    return order
