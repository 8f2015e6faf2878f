"""The numerator and denominator of a loss over many batches. A way to add batches up is used only once it is tested."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from federatedml.framework.client import Mean


class BatchLoss(NamedTuple):
    """One batch's loss, and what it may be a mean over."""

    loss: float
    rows: int
    label_weight: float | None  # if it may be a mean over labels
    is_surely_by_labels: bool  # over one label or none, a sum and a mean look alike
    is_torchs_own: bool
    tolerance: float


class Split(NamedTuple):
    """A batch's loss, the same once more, and the losses of its parts."""

    whole: BatchLoss
    again: BatchLoss
    parts: Sequence[BatchLoss]


Way = Callable[[BatchLoss], Mean]


def _by_labels(batch: BatchLoss) -> Mean:
    """A batch in which no label counts has a loss of NaN, and counts for nothing."""
    return Mean(batch.loss * batch.label_weight, batch.label_weight) if batch.label_weight else Mean(0, 0)


def _by_rows(batch: BatchLoss) -> Mean:
    return Mean(batch.loss * batch.rows, batch.rows)


def _as_sum(batch: BatchLoss) -> Mean:
    return Mean(batch.loss, batch.rows)


def loss_over(batches: Sequence[BatchLoss], splits: Sequence[Split]) -> Mean | None:
    """None if no way gives each split batch's loss from its parts', as for a loss over pairs of rows."""
    seen = [*batches, *(split.whole for split in splits)]
    is_by_labels = all(one.label_weight is not None for one in seen) and any(one.is_surely_by_labels for one in seen)
    ways = [_by_labels] if is_by_labels else [_by_rows, _as_sum]
    way = min(ways, key=lambda one: sum(_miss(one, split) for split in splits))
    mean = Mean(math.fsum(way(batch).total for batch in batches), math.fsum(way(batch).weight for batch in batches))
    is_random = any(split.whole.loss != split.again.loss for split in splits)  # then no test can tell
    is_exact = all(_miss(way, split) <= split.whole.tolerance for split in splits)
    return mean if is_exact or is_random or not math.isfinite(mean.total) else None


def _miss(way: Way, split: Split) -> float:
    """As a share of the loss. One near zero is mostly rounding."""
    whole, parts = way(split.whole), [way(part).total for part in split.parts]
    return abs(whole.total - sum(parts)) / (sum(map(abs, parts)) + 1e-3 * whole.weight or 1)
