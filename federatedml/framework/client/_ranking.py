"""How well scores rank two classes: AUC, KS and the ROC curve, from histograms that sites can add up."""

import math
from typing import NamedTuple

import numpy as np

from federatedml.kernel import Array

BINS = 2048
_REACH = 4.0  # the bins span sinh(4), or 27 deviations, each way
_POINTS = 100  # of a ROC curve, for each unit of its length along the axes


class Ranked(NamedTuple):
    """A score for each label, which is higher for the positive class, such as a logit."""

    scores: Array
    is_positive: Array

    def moments(self) -> Array:
        """Their totals over all sites place the bins, since scores can crowd anywhere."""
        tamed = self._tamed
        return np.array([len(tamed), tamed.sum(), np.square(tamed).sum()])

    def histograms(self, all_moments: Array) -> Array:
        """Of the negative and the positive class. The bins are narrowest around the mean."""
        count, total, squares = all_moments
        mean = total / max(count, 1)
        deviation = max(math.sqrt(max(squares / max(count, 1) - mean**2, 0)), 1e-7 * abs(mean), 1e-10)
        places = (np.arcsinh((self._tamed - mean) / deviation) / _REACH + 1) * BINS / 2
        bins = np.clip(places, 0, BINS - 1).astype(np.int64)
        return np.bincount(bins + BINS * self.is_positive, minlength=2 * BINS).reshape(2, BINS)

    def exact_histograms(self) -> Array:
        """With a bin for each different score, for rows that are all in one place."""
        distinct, bins = np.unique(self.scores, return_inverse=True)
        return np.bincount(bins + len(distinct) * self.is_positive, minlength=2 * len(distinct)).reshape(2, -1)

    @property
    def _tamed(self) -> Array:
        """In the same order, but so that one wild score cannot stretch the bins."""
        return np.asarray(np.arcsinh(self.scores))


class Roc(NamedTuple):
    """The shares of each class that score above each threshold, from the highest threshold down."""

    false_positives: Array
    true_positives: Array

    @classmethod
    def of(cls, histograms: Array) -> "Roc | None":
        """None if a class has no rows."""
        above = np.cumsum(np.pad(histograms[:, ::-1], ((0, 0), (1, 0))), axis=1)
        return cls(*(above / above[:, -1:])) if (above[:, -1] > 0).all() else None

    @property
    def scores(self) -> dict[str, float]:
        """KS is the largest gap between the two shares. `fsum` gives every machine the same bits."""
        across, up = self
        return {"auc": math.fsum(np.diff(across) * (up[1:] + up[:-1])) / 2, "ks": float((up - across).max())}

    def points(self) -> list[list[float]]:
        """Enough of them to draw it."""
        moves_on = np.flatnonzero(np.diff(np.floor(_POINTS * (self.false_positives + self.true_positives))))
        kept = np.unique([0, *moves_on, *(moves_on + 1)])
        return [shares[kept].round(5).tolist() for shares in self]
