"""Scores over all sites' validation rows. Sites sum numerators and denominators, and never their own scores."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from federatedml.encoding import LARGEST
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.client._ranking import BINS, Ranked, Roc
from federatedml.framework.client.door import Door, Origin, Values
from federatedml.framework.protocol import Phase
from federatedml.kernel import Array

logger = logging.getLogger(__name__)

Scores = dict[str, float]

MOST_OWN_SUMS = 4096  # of one metric of the user's
_MEANS = ("loss", "accuracy", "mse")
_SCALE = 2.0**-24  # so that squared errors of prices, over many rows and sites, fit a statistic


class Mean(NamedTuple):
    """A numerator and its denominator."""

    total: float
    weight: float


class OwnMetric(Protocol):
    """A user's own metric, as far as it is needed once its sums are made."""

    greater_is_better: bool

    def score(self, totals: Array) -> float: ...


@dataclass(frozen=True)
class Tally:
    """What one site finds on its validation rows. A metric that it cannot know is missing."""

    rows: int = 0
    means: Mapping[str, Mean] = field(default_factory=dict)  # loss, accuracy and mse
    ranked: Ranked | None = None
    own: Mapping[str, Array] = field(default_factory=dict)  # the sums of each `OwnMetric`

    @property
    def metrics(self) -> list[str]:
        return [*self.means, *(["auc", "ks"] if self.ranked else []), *self.own]

    @property
    def is_finite(self) -> bool:
        numbers = [np.multiply([*self.means.values()], _SCALE), *self.own.values()]
        has_nan = self.ranked is not None and not np.isfinite(self.ranked.scores).all()
        return not has_nan and all((np.abs(part) < LARGEST).all() for part in numbers)


class Pooled(NamedTuple):
    """Over all sites. It has no scores if some site's were not finite."""

    scores: Scores
    roc: Roc | None = None


def pool(door: Door, tally: Tally, own_metrics: Mapping[str, OwnMetric]) -> Pooled:
    """It takes two sums. The first places the histograms' bins, and tells sites with no rows the second's size."""
    is_finite = tally.is_finite
    tally = tally if is_finite else Tally()
    first = {**_first_summands(tally, sorted(own_metrics)), "broken": np.array([not is_finite], float)}
    totals = door.sum(Phase.VALIDATION, Values(Origin.ROWS, first)).totals
    is_broken = bool(totals["broken"].item())
    second = {} if is_broken else _second_summands(tally, totals, sorted(own_metrics))
    totals = {**totals, **door.sum(Phase.METRICS, Values(Origin.ROWS, second)).totals}
    if is_broken:
        return Pooled({})

    scores = {"rows": totals["rows"].item()}
    for name in _MEANS:
        total, weight, lacking = totals[name].tolist()
        if weight and not lacking:
            scores[name] = total / weight
    roc = Roc.of(totals["histograms"].reshape(2, BINS)) if "histograms" in totals else None
    scores |= roc.scores if roc else {}
    for name, metric in own_metrics.items():
        scores |= _own_score(name, metric, totals[f"sums of {name}"]) if f"sums of {name}" in totals else {}
    return Pooled(scores, roc)


def _first_summands(tally: Tally, own_names: list[str]) -> dict[str, Array]:
    """Each metric comes with a count of the sites that have rows, and yet lack it."""
    has_rows, summands = float(tally.rows > 0), {"rows": np.array([tally.rows], float)}
    for name in _MEANS:
        mean = tally.means.get(name)
        summands[name] = np.array([*np.multiply(mean, _SCALE), 0] if mean else [0, 0, has_rows])
    summands["moments"] = np.array([*tally.ranked.moments(), 0] if tally.ranked else [0, 0, 0, has_rows])
    for name in own_names:
        size = len(tally.own.get(name, ()))
        summands[f"size of {name}"] = np.array([size, size**2], float)
    return summands


def _second_summands(tally: Tally, totals: Mapping[str, Array], own_names: list[str]) -> dict[str, Array]:
    summands, moments, lacking = dict[str, Array](), totals["moments"][:-1], totals["moments"][-1]
    if moments[0] > 0 and not lacking:
        summands["histograms"] = tally.ranked.histograms(moments) if tally.ranked else np.zeros(2 * BINS)
    for name in own_names:
        sizes, squares = totals[f"size of {name}"]
        if not 0 <= (size := squares / max(sizes, 1)) <= MOST_OWN_SUMS:
            raise IntegrityError(f"the sites' sums for the metric {name} are said to be more than {MOST_OWN_SUMS}")
        if size % 1 or len(sums := tally.own.get(name, np.zeros(int(size)))) != size:
            raise ConfigError(f"the sites differ in how many sums the metric {name} has: give all the same one")
        summands |= {f"sums of {name}": sums} if size else {}
    return summands


def _own_score(name: str, metric: OwnMetric, totals: Array) -> Scores:
    with np.errstate(all="ignore"):
        if math.isfinite(score := float(metric.score(totals))):
            return {name: score}
    logger.warning("the metric %s is not finite, so it is left out", name)
    return {}
