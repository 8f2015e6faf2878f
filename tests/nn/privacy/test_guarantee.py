"""The guarantee's parts: the accountant, the noise in the model, and an audit of all together."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import nn

from federatedml import ConfigError
from federatedml.encoding import Step, Tensor, add_noise, gaussian
from federatedml.encoding.formats import _noise
from federatedml.framework.job import Parties, Party, Settings, Site, review
from federatedml.framework.wire import Hello, Piece, Roster, Total
from federatedml.kernel import points_of
from federatedml.nn.privacy import Spending, _training, noise_for
from federatedml.nn.privacy._accountant import epsilon_of
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import STEPS, dies
from tests.framework.client.coalition import Coalition
from tests.framework.client.test_tampering import ATTACKS, Cheat, assert_caught
from tests.framework.memory import SIZE, FlatModel, _this, federate, parties, pinned_site, private_steps, step_of
from tests.nn.privacy.test_gradients import GRID, clipped_sum

BUDGET = {"epsilon": 3, "delta": 1e-5, "clip": 0.5}


def test_dropouts_masks_do_not_follow_from_a_short_seed(monkeypatch):
    monkeypatch.setattr(_training.secrets, "randbits", lambda bits: 1)
    draws = []
    for _ in range(2):
        with _training._secret_seeds(torch.device("cpu")):
            draws.append(torch.rand(10_000))
    assert not torch.equal(*draws)
    assert stats.kstest(draws[0], "uniform").pvalue > 1e-6


def gaussian_epsilon(mu, delta):
    """Of a Gaussian mechanism whose sensitivity is `mu` deviations, exactly (Balle and Wang, 2018)."""

    def excess(epsilon):
        return (
            stats.norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * stats.norm.cdf(-mu / 2 - epsilon / mu) - delta
        )

    return optimize.brentq(excess, 0, 200) if mu > 0 and excess(0) > 0 else 0


@pytest.mark.parametrize(("epsilon", "steps"), [(0.1, 1), (3, 50), (30, 10)])
def test_without_sampling_the_noise_is_what_the_exact_formula_needs(epsilon, steps):
    assert 0.97 * epsilon < gaussian_epsilon(steps**0.5 / noise_for(epsilon, 1e-5, 1.0, steps), 1e-5) <= epsilon


@pytest.mark.parametrize(("delta", "steps"), [(1e-12, 50_000), (1e-13, 5000), (1e-10, 5000)])
def test_the_accountants_own_rounding_does_not_count_against_a_tiny_delta(delta, steps):
    assert 7 < gaussian_epsilon(steps**0.5 / noise_for(8, delta, 1.0, steps), delta) <= 8


def test_the_published_setting_and_a_budget_that_is_spent():
    assert 1.7 < noise_for(3, 1e-5, 2048 / 60_000, 1172) < 2.15
    earlier = (Spending(1.0, 0.1, 100),)
    with pytest.raises(ConfigError, match=f"earlier runs have spent {epsilon_of(earlier, 1e-5):.3g}"):
        noise_for(3, 1e-5, 0.1, 10, earlier)


def test_the_noise_is_gaussian_to_its_last_bit():
    add_noise(noise := np.full(4 * 10**6, 0.3), 1e5)
    assert (noise == noise.round()).all()
    edges = [0, 0.1, 1, 2, 3, 3.5, 4.04, 4.4, np.inf]  # the tail is drawn in another way, from 4.04 on
    expected = -2 * len(noise) * np.diff(stats.norm.sf(edges))
    assert stats.chisquare(np.histogram(np.abs(noise) / 1e5, edges)[0], expected).pvalue > 1e-6
    assert stats.kstest(noise / 1e5, "norm").pvalue > 1e-6
    assert stats.chisquare(np.bincount(noise.astype(int) % 64)).pvalue > 1e-6


def test_the_points_that_the_fast_test_leaves_open_fill_the_curve_and_its_tail():
    """They are one in 230, too few for the test above to see a fault among them."""
    widths, words = gaussian._widths(), np.random.default_rng(0).integers(-(2**63), 2**63, 200_000)
    assert stats.kstest(gaussian._settled(words), "norm").pvalue > 1e-6
    top = gaussian._settled(words | 1023)  # the top layer lies wholly outside the one above it
    kept = top == points_of(words | 1023, widths)[0]
    assert kept.mean() == pytest.approx(2 / 3, abs=0.01)  # of a box, under a parabola
    tail = gaussian._tail(50_000, widths[1])
    assert stats.kstest(tail, stats.truncnorm(widths[1], np.inf).cdf).pvalue > 1e-6


def distributed(clients, rounds, gradient_of, noise_of=lambda client: 2.0, **args):
    return federate(clients, rounds, noise=noise_of, **private_steps(gradient_of), **args)


@pytest.mark.parametrize(
    ("args", "dead", "honest"),
    [({}, set(), 6), ({"colluders": 3}, set(), 4), ({"min_clients": 5}, set(), 4), ({"min_clients": 5}, {0, 3}, 4)],
)
def test_the_noise_in_the_model_is_the_neediest_sites_among_the_fewest_honest(args, dead, honest):
    job = {"tensors": [Tensor("w", (50_000,))], "intercept": dies(dead, STEPS[0], 1), "check": False}
    run = distributed(7, 1, lambda client: np.zeros(50_000), lambda client: 1 + (client == 2), **job, **args)
    present = 7 - len(dead)
    assert set(run.errors) == dead
    assert run.models[1].weights.std() * 10 * present == pytest.approx(2 * (present / honest) ** 0.5, rel=0.03)
    assert run.agree(set(range(7)) - dead)


def test_an_arbiter_cannot_lower_the_noise(monkeypatch):
    def cheat(coalition, sender, receiver, message):
        return coalition.forged(receiver, message, noise=0.1) if step_of(message) == (Total, Stream.RANGES, 0) else None

    run = distributed(
        3, 1, lambda client: np.zeros(SIZE), intercept=(coalition := Coalition(monkeypatch, cheat)), check=False
    )
    assert "lowered the noise" in str(run.errors[0])
    assert not coalition.uploads


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_optimizers_that_differ_leave_one_model_and_take_turns(dtype):
    def step(model, client, round_index):
        return Step(np.zeros(SIZE), 10, lambda mean: np.add(model.weights, 10.0**client, model.weights))

    run = federate(3, 3, tensors=[Tensor("w", (SIZE,), dtype)], **private_steps() | {"step": step})
    assert run.agree(range(3))
    assert [set(run.after[2][index]) for index in (1, 2, 3)] == [{10}, {110}, {111}]


def test_extra_state_that_differs_stops_the_job_before_its_first_step_is_taken(monkeypatch):
    monkeypatch.setattr(
        FlatModel, "digests", lambda model, kinds, *names: {"x": bytes([_this.me])} if "extra" in kinds else {}
    )
    run = distributed(3, 5, lambda client: np.zeros(SIZE), check=False)
    assert "the clients differ in x" in str(run.errors[0])
    assert not run.records


@pytest.mark.parametrize("verify", [True, False])
def test_sums_are_always_verified(verify):
    """An update's bits travel as they are. Unverified, a change that makes them NaN would show how large it is."""
    assert_caught(
        distributed(
            3,
            2,
            lambda client: np.zeros(SIZE),
            intercept=Cheat((Piece, Stream.UPDATE), ATTACKS["a flipped bit"]),
            verify=verify,
            check=False,
        )
    )


@pytest.mark.extras
@pytest.mark.parametrize("share_of_noise", [1, 0.5])
def test_an_audit_finds_no_more_than_the_claim_and_catches_half_the_noise(share_of_noise, monkeypatch):
    """The auditor is a client, and takes its own noise off. It bounds the Gaussian curve, as Nasr et al. (2023) do."""
    model, runs, own = nn.Linear(1, 1, bias=False), 400, []
    noise, paths = noise_for(3, 1e-5, 1.0, 1), itertools.cycle([1, 0])  # the runs take the two paths in turn

    def add(values, deviation):
        add_noise(values, deviation * share_of_noise)
        own.extend(values if _this.me == 1 else [])

    def score(rows):
        total = clipped_sum(model, rows, next(paths))
        job = {"tensors": [Tensor("w", (1,))]}
        run = distributed(3, 1, lambda client: np.zeros(1) if client else total, lambda _: noise, **job)
        return run.models[1].weights[0] * 30 - own.pop() / GRID

    monkeypatch.setattr(_noise, "add_noise", add)
    missed = sum(score([torch.full((1,), 1e9)]) < 0.5 for _ in range(runs))
    false = sum(score([]) >= 0.5 for _ in range(runs))
    worst = stats.beta.ppf(0.995, np.add([missed, false], 1), np.subtract(runs, [missed, false]))
    assert (gaussian_epsilon(-stats.norm.ppf(worst).sum(), 1e-5) > BUDGET["epsilon"]) == (share_of_noise < 1)


@pytest.mark.parametrize(
    ("scheme", "args", "clients", "frequency", "sharing", "advice"),
    [
        ("flashe", {}, 10, 1, 9, "distributed among the sites. Local noise at each would be 3.00 times larger"),
        ("flashe", {"colluders": 0}, 10, 1, 9, "is distributed"),
        ("flashe", {"min_clients": 7, "colluders": 2}, 10, 1, 5, "is distributed"),
        ("flashe", {}, 10, 2, 1, "be 3.00 times smaller, with aggregate_strategy: steps, aggregate_freq: 1"),
        ("flashe", {"pairwise": False}, 10, 1, 1, "adds local noise"),
        ("flashe", {"min_clients": 4}, 10, 1, 1, "without a min_clients below 6"),
        ("flashe", {"rank": 2}, 10, 1, 1, "without rank"),
        ("paillier", {"colluders": 2}, 10, 1, 1, "without aggregator: paillier"),
        ("flashe", {}, 2, 1, 1, "only one that does not collude"),
    ],
)
def test_the_settings_choose_and_say_what_the_other_way_would_gain(scheme, args, clients, frequency, sharing, advice):
    protection = review(
        Settings.parse(scheme, {"privacy": BUDGET, **args}).with_rounds("steps", frequency, 8), parties(clients), True
    )
    assert protection.sharing_noise == sharing
    assert advice in protection.noise_advice


def test_a_sites_ceiling_holds_against_any_job(tmp_path):
    (tmp_path / "site.yaml").write_text("privacy: {epsilon: 3, delta: 1e-5}")
    site = Site.load(tmp_path / "site.yaml")
    site.permit(Settings.parse("flashe", {"privacy": {**BUDGET, "delta": "1e-6"}}))
    for job in (None, {}, {"privacy": {**BUDGET, "epsilon": 3.1}}, {"privacy": {**BUDGET, "delta": 1e-4}}):
        with pytest.raises(ConfigError, match="allows privacy with"):
            site.permit(None if job is None else Settings.parse("flashe", job))
    site, identities = replace(pinned_site(), privacy=site.privacy, trusted_keys={}), pinned_site().trusted_keys
    assert "trusted_keys" in str(distributed(3, 1, None, sites={0: site}, identities=identities, check=False).errors[0])


def test_noise_is_distributed_only_if_every_site_pins_keys():
    def run(**args):
        return distributed(3, 1, lambda client: np.zeros(SIZE), sites={2: unpinning}, check=False, **args)

    def claim_that_all_do(sender, receiver, message):
        return replace(message, pins_keys=b"\1\1\1") if isinstance(message, Roster) else None

    unpinning = replace(pinned_site(), trusted_keys={})
    assert [executor.plan.protection.distributes_noise for executor in run().executors.values()] == [False] * 3
    lied_to = run(intercept=claim_that_all_do)
    assert "wrong about whether this site pins keys" in str(lied_to.errors[2])
    assert not lied_to.sent


def test_the_arbiter_cannot_turn_distributed_noise_off():
    def claim_that_one_does_not_pin(sender, receiver, message):
        return replace(message, pins_keys=0) if isinstance(message, Hello) and sender == 2 else None

    run = distributed(3, 1, lambda client: np.zeros(SIZE), intercept=claim_that_one_does_not_pin, check=False)
    assert not run.sent
    assert "is not signed by its pinned identity" in str(run.errors[0])


def test_a_site_says_how_many_may_collude_and_no_key_counts_twice(tmp_path):
    (tmp_path / "site.yaml").write_text("privacy: {epsilon: 3, delta: 1e-5, colluders: 2}")
    site = replace(Site.load(tmp_path / "site.yaml"), trusted_keys={"1": "a", "2": "b"})
    site.permit_distributed_noise(2, site.trusted_keys)
    with pytest.raises(ConfigError, match="set colluders: 2"):
        site.permit_distributed_noise(1, site.trusted_keys)
    with pytest.raises(ConfigError, match="one key"):
        Site().permit_distributed_noise(1, {"1": "a", "2": "a"})


def test_a_site_with_two_roles_knows_two_shares_of_the_noise():
    job = Settings.parse("flashe", {"privacy": BUDGET}).with_rounds("steps", 1, 8)
    clients = Party("guest", "1"), *(Party("host", party_id) for party_id in "123")
    assert [review(job, Parties("", clients[:n], Party("arbiter", "9")), True).sharing_noise for n in (3, 4)] == [1, 2]


def test_batches_too_large_for_the_grid_are_refused():
    with pytest.raises(ConfigError, match="lower the batch size"):
        review(Settings.parse("flashe", {"privacy": BUDGET}).with_rounds("steps", 1, 50_000), parties(3), True)


@pytest.mark.parametrize(
    "value", [3, {"epsilon": 3}, {**BUDGET, "epsilon": 0}, {**BUDGET, "delta": 1}, {**BUDGET, "sigma": 1}]
)
def test_a_bad_budget_is_refused(value):
    with pytest.raises(ConfigError, match="privacy"):
        Settings.parse("flashe", {"privacy": value})
