"""Scores over all sites, from sums under encryption, against scikit-learn on the rows together."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score, roc_curve

from federatedml import ConfigError, DataError
from federatedml.framework.client import Mean, Ranked, Tally
from federatedml.framework.wire import Contribution
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import dies
from tests.framework.memory import federate


def pooled(tallies, **args):
    """Client 0 has no validation rows."""
    validate = {site: lambda model, tally=tally: tally for site, tally in enumerate(tallies, 1)}
    return federate(len(tallies) + 1, 1, validate=validate, **args)


def site(rng, rows, rate, gap, centre=0.0, spread=1.0):
    labels = rng.random(rows) < rate
    return centre + spread * (rng.normal(size=rows) + gap * labels), labels


def with_outlier(scores, labels):
    return np.append(scores, 1e12), np.append(labels, False)


SITES = {
    "uneven sites": lambda rng: [site(rng, 3000, 0.2, 1), site(rng, 40, 0.5, 1), site(rng, 900, 0.1, 2)],
    "1% positives": lambda rng: [site(rng, 4000, 0.01, 1.2, -5), site(rng, 1500, 0.01, 1.2, -5)],
    "sites whose own AUCs are a half": lambda rng: [site(rng, 2000, 0.02, 0, -4), site(rng, 2000, 0.6, 0, 1)],
    "sites whose own AUCs are near 1": lambda rng: [site(rng, 2000, 0.9, 4, -9), site(rng, 2000, 0.1, 4, 3)],
    "one class at each site": lambda rng: [site(rng, 500, 0, 1), site(rng, 50, 1, 1)],
    "probabilities within 1e-9 of 1e-6": lambda rng: [site(rng, 3000, 0.01, 1, -13.8, 1e-4) for _ in range(2)],
    "one wild score": lambda rng: [with_outlier(*site(rng, 3000, 0.1, 1, -4, 0.3)), site(rng, 3000, 0.1, 1, -4, 0.3)],
    "probabilities that crowd near 0": lambda rng: [
        (expit(scores), labels) for scores, labels in (site(rng, 3000, 0.01, 2, -9) for _ in range(2))
    ],
    "five different scores": lambda rng: [(s.round().clip(-2, 2), y) for s, y in [site(rng, 900, 0.3, 1)] * 2],
}


@pytest.mark.parametrize("sites", SITES.values(), ids=SITES)
def test_auc_and_ks_are_scikit_learns(sites):
    for seed in range(3):
        parts = sites(np.random.default_rng(seed))
        run = pooled([Tally(len(labels), ranked=Ranked(scores, labels)) for scores, labels in parts])
        scores, labels = map(np.concatenate, zip(*parts, strict=True))
        false, true, _ = roc_curve(labels, scores)
        found, (across, up) = run.records[0][1].validation, run.records[0][1].roc
        assert found == run.records[1][1].validation
        assert found["auc"] == pytest.approx(roc_auc_score(labels, scores), abs=0.001)
        assert found["ks"] == pytest.approx(max(true - false), abs=0.005)
        assert np.trapz(up, across) == pytest.approx(found["auc"], abs=0.003)


def test_a_metric_that_one_site_lacks_is_left_out():
    ranked, loss = Ranked(np.arange(4.0), np.arange(4) > 1), {"loss": Mean(2, 4)}
    run = pooled([Tally(4, {**loss, "accuracy": Mean(3, 4)}, ranked), Tally(4, loss)])
    assert run.records[0][1].validation == {"rows": 8, "loss": 0.5}


def test_the_best_model_cannot_go_by_the_auc_of_one_class():
    run = pooled([Tally(4, ranked=Ranked(np.arange(4.0), np.zeros(4, bool)))], metric="auc", patience=1, check=False)
    assert isinstance(run.errors[0], DataError)
    assert "one class is missing" in str(run.errors[0])


RATIO = {"ratio": SimpleNamespace(greater_is_better=True, score=lambda totals: totals[0] / totals[1])}


def test_a_users_sums_are_pooled_and_a_score_that_is_not_finite_is_left_out(caplog):
    def validation(*sums):
        return pooled([Tally(1, own={"ratio": np.array(one)}) for one in sums], metrics=RATIO).records[0][1].validation

    assert validation([-1e-6, 3], [1e-5, 6]) == pytest.approx({"rows": 2, "ratio": 1e-6}, rel=1e-9)
    assert validation([1, 0]) == {"rows": 1}
    assert "the metric ratio is not finite" in caplog.text


def test_sites_that_differ_in_their_sums_are_told():
    run = pooled([Tally(1, own={"ratio": np.ones(size)}) for size in (2, 3)], metrics=RATIO, check=False)
    assert isinstance(run.errors[0], ConfigError)
    assert "differ in how many sums the metric ratio has" in str(run.errors[0])


def test_a_death_between_the_two_sums_costs_only_that_rounds_score():
    validate, death = {1: lambda model: Tally(1, {"loss": Mean(1, 1)})}, dies({4}, (Contribution, Stream.METRICS))
    run = federate(5, 3, validate=validate, min_clients=4, intercept=death, check=False)
    assert [run.records[0][index].validation is None for index in (1, 2, 3)] == [False, True, False]
    assert run.agree(range(4))
