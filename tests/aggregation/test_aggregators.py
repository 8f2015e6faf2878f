"""The public classes, on a real FATE federation."""

import re
import subprocess
import sys
import time
from multiprocessing.util import _exit_function
from pathlib import Path

import fate.arch.protocol.secure_aggregation as stock
import numpy as np
import pandas as pd
import pytest
import torch

from federatedml import ConfigError, DataError, FlasheError, PeerError, aggregation
from federatedml.aggregation import SecureAggregatorClient, SecureAggregatorServer
from federatedml.aggregation._arrays import Arrays, weight_of
from federatedml.encoding import WideCode
from federatedml.framework.job import ARBITER
from tests.framework.memory import pinned_site
from tests.nn.real import rows, run, same, serve, small_model, state, trainer

ROOT = Path(__file__).parents[2]


def ranks_of(ctx):
    return [ctx.guest.rank, *ctx.hosts.ranks]


def joined(ctx, prefix=None, ranks=None, **settings):
    client = SecureAggregatorClient(prefix, **{"round_timeout": 60, **settings})
    client.dh_exchange(ctx, ranks or ranks_of(ctx))
    return client


def failure(call, *args, **kwargs):
    with pytest.raises(FlasheError) as caught:
        call(*args, **kwargs)
    return f"{caught.type.__name__}: {caught.value}"


def program(module, ctx):
    """Written for FATE's classes. The guest speaks to the arbiter between the key exchange and the first sum."""
    everyone, hosts, results = ranks_of(ctx), ctx.hosts.ranks, []
    if ctx.is_on_arbiter:
        server = module.SecureAggregatorServer(ranks=everyone, prefix="all", is_mock=False)
        results += [server.secure_aggregate(step) for _, step in ctx.ctxs_range(ctx.guest.get("calls"))]
        return [*results, module.SecureAggregatorServer(hosts, "hosts").secure_aggregate(ctx, ranks=hosts)]
    client = module.SecureAggregatorClient(prefix="all", is_mock=False)
    client.dh_exchange(ctx, everyone)
    if ctx.is_on_guest:
        ctx.arbiter.put("calls", 4)
    for index, step in ctx.ctxs_range(4):
        random = np.random.default_rng([ctx.rank, index])
        own = [random.normal(size=(index + 1, 3)), 1e4 * random.random(5)]
        results += client.secure_aggregate(step, array=own, weight=10 + 7 * ctx.rank if index % 2 else None)
    if ctx.is_on_host:
        client = module.SecureAggregatorClient("hosts")
        client.dh_exchange(ctx, hosts)
        results += client.secure_aggregate(ctx, [np.array([1.5 * ctx.rank])])
    return results


def test_one_program_gives_the_same_results_on_fates_classes_and_on_ours(tmp_path):
    def main(ctx, *_):
        return [program(module, ctx.sub_ctx(name)) for name, module in (("stock", stock), ("ours", aggregation))]

    results = run(tmp_path, main, arbiter_main=main)
    assert results.pop(ARBITER)[1] == [None] * 5
    assert [len(ours) for _, ours in results.values()] == [9 if client else 8 for client in results]
    for theirs, ours in results.values():
        for their, our in zip(theirs, ours, strict=True):
            assert (our.shape, our.dtype) == (their.shape, their.dtype)
            np.testing.assert_allclose(our, their, rtol=1e-10)


def test_aggregators_live_beside_each_other_and_a_trainer_and_give_back_the_same_kinds(tmp_path):
    def client(ctx, number, emit):
        counts, fast = joined(ctx, "counts"), joined(ctx, "fast", bits=16)
        first = counts.secure_aggregate(ctx, (torch.tensor([True, False]), np.full(2, 100, np.int8), 7))
        trainer(ctx, model := small_model(), rows(number)).train()
        mean = fast.secure_aggregate(ctx, model.parameters(), torch.tensor(number + 1))
        halves = joined(ctx, "counts", aggregator="fv").secure_aggregate(ctx, torch.tensor(2.0**15).half())
        distance = max((one - other).abs().max().item() for one, other in zip(mean, model.parameters(), strict=True))
        return repr([*first, halves, mean[0].dtype, mean[0].requires_grad]), distance, state(model)

    def arbiter(ctx):
        SecureAggregatorServer(ranks_of(ctx), "counts").secure_aggregate(ctx)
        serve(ctx)
        SecureAggregatorServer(ranks_of(ctx), "fast", bits=16, round_timeout=60).secure_aggregate(ctx)
        SecureAggregatorServer(ranks_of(ctx), "counts").secure_aggregate(ctx)

    kinds, distances, states = zip(*filter(None, run(tmp_path, client, arbiter_main=arbiter).values()), strict=True)
    assert set(kinds) == {"[tensor([3, 0]), array([300, 300]), array(21), tensor(98304.), torch.float32, False]"}
    assert max(distances) < 1e-4
    assert same(states)


def test_an_error_reaches_every_party_at_once_and_the_program_can_go_on(tmp_path):
    def client(ctx, number, emit):
        one, other = joined(ctx, "one"), joined(ctx, "other")
        return [
            failure((other if number == 2 else one).secure_aggregate, ctx, [np.ones(2)]),
            one.secure_aggregate(ctx, [np.ones(2)])[0].tolist(),
            failure(one.secure_aggregate, ctx, [np.array([np.nan if number == 1 else 0])]),
            failure(one.secure_aggregate, ctx, [1]),
            failure(one.secure_aggregate, ctx, [1]),
            failure(one.secure_aggregate, ctx, [1]),
            one.secure_aggregate(ctx, number).tolist(),
        ]

    def arbiter(ctx):
        server = SecureAggregatorServer(ranks_of(ctx), "one")
        return [
            failure(server.secure_aggregate, ctx),
            server.secure_aggregate(ctx),
            failure(server.secure_aggregate, ctx),
            failure(server.secure_aggregate, ctx, ctx.hosts.ranks),
            failure(SecureAggregatorServer(ranks_of(ctx), "other").secure_aggregate, ctx),
            failure(SecureAggregatorServer(ranks_of(ctx), "one", aggregator="ckks").secure_aggregate, ctx),
            server.secure_aggregate(ctx),
        ]

    for party, (order, ones, nan, ranks, prefix, scheme, last) in run(tmp_path, client, arbiter_main=arbiter).items():
        assert re.search("host 10001 makes call 1 .prefix 'other'.* where guest 9999 makes .* the same order", order)
        assert "array 0 holds NaN" in nan and (party == 1 or "host 10000" in nan)
        assert "takes all of the ranks [0, 1, 2]" in ranks
        assert "the arbiter's prefix is 'other'" in prefix
        assert "the arbiter has aggregator=ckks" in scheme
        assert (ones, last) == ((None, None) if party == ARBITER else ([3, 3], 3))


@pytest.mark.parametrize("early", [ARBITER, 1])
def test_a_program_that_ends_too_soon_leaves_nobody_waiting(early, tmp_path):
    def main(ctx, party=ARBITER, emit=None):
        side = SecureAggregatorServer(ranks_of(ctx)) if party == ARBITER else joined(ctx)
        given = () if party == ARBITER else ([1],)
        side.secure_aggregate(ctx, *given)
        return _exit_function() if party == early else failure(side.secure_aggregate, ctx, *given)

    results = run(tmp_path, main, arbiter_main=main)
    name = "arbiter 9998" if early == ARBITER else "host 10000"
    assert all(f"{name} stopped: its program ended" in results[party] for party in results if party != early)


def test_the_arbiter_may_wipe_the_engine_as_soon_as_its_call_returns(tmp_path, monkeypatch):
    """A slow client still has its sum to read, and `destroy` drops what is unread."""
    decode = WideCode.decode

    def client(ctx, number, emit):
        if number:
            monkeypatch.setattr(WideCode, "decode", lambda *args: time.sleep(0.3) or decode(*args))
        return joined(ctx, round_timeout=10).secure_aggregate(ctx, np.ones(60_000)).sum()

    def arbiter(ctx):
        SecureAggregatorServer(ranks_of(ctx)).secure_aggregate(ctx)
        ctx.destroy()

    assert run(tmp_path, client, 2, arbiter) == {ARBITER: None, 0: 120_000, 1: 120_000}


@pytest.mark.parametrize(
    ("rules", "settings", "refusal"),
    [
        ("colluders: 1", {}, None),
        ("colluders: 1", {"pairwise": False}, "has colluders: 1"),
        ("min_clients: 4", {}, "has min_clients: 4"),
        ("require_encryption: true", {"aggregator": "plain"}, "has require_encryption"),
        ("privacy: {epsilon: 3, delta: 1e-5}", {}, "allows privacy with epsilon up to 3"),
    ],
)
def test_a_sites_keys_and_rules_hold(rules, settings, refusal, tmp_path, monkeypatch):
    site = pinned_site()
    text = f"private_key: '{site.path.parent}/{{party_id}}.key'\ntrusted_keys: {dict(site.trusted_keys)}\n{rules}"
    (tmp_path / "site.yaml").write_text(text)
    monkeypatch.setenv("FLASHE_SITE", str(tmp_path / "site.yaml"))

    def job():
        return run(
            tmp_path,
            lambda ctx, number, emit: joined(ctx, **settings).secure_aggregate(ctx, 1),
            arbiter_main=lambda ctx: SecureAggregatorServer(ranks_of(ctx)).secure_aggregate(ctx),
        )

    if refusal:
        with pytest.raises(PeerError, match=refusal):
            job()
    else:
        assert job()[0] == 3
        assert "identities are pinned" in (tmp_path / "guest-9999.log").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"is_mock": True}, "is_mock would send"),
        ({"privacy": {"epsilon": 1, "delta": 1e-5, "clip": 1}}, "privacy cannot be used"),
        ({"min_clients": 2}, "min_clients cannot be used"),
        ({"top_percent": 10}, "top_percent cannot be used"),
        ({"patience": 3}, "patience cannot be used"),
        ({"aggregator": "secure_aggregate"}, "aggregator takes one of"),
        ({"bitz": 8}, "did you mean 'bits'"),
    ],
)
def test_what_makes_no_sense_here_is_refused_by_name(settings, message):
    for make in (SecureAggregatorClient, lambda **given: SecureAggregatorServer([0, 1], **given)):
        with pytest.raises(ConfigError, match=message):
            make(**settings)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": np.ones(1)}, "not a dict"),
        (None, "not a NoneType"),
        (pd.Series([1, 2], ["a", "b"]), "not a Series"),
        (pd.DataFrame([[1, 2]]), "not a DataFrame"),
        ({1, 2}, "not a set"),
        ([pd.Series([1])], "array 0 is a Series"),
        ([1, np.ma.masked_invalid([np.nan])], "array 1 is a MaskedArray"),
        ([np.ones(1, complex)], "the type complex128"),
        ([2**70], "the type object"),
        ([np.array([2**63], np.uint64)], "too large for int64"),
    ],
)
def test_what_cannot_be_summed_whole_is_refused(given, message):
    with pytest.raises(DataError, match=message):
        Arrays(given)


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, 1e-30, "3", np.ones(2)])
def test_a_weight_must_be_one_ordinary_number(weight):
    with pytest.raises(DataError, match="weight takes"):
        weight_of(weight)


def example(name, tmp_path):
    command = [sys.executable, ROOT / "examples" / name, "--data_dir", tmp_path]
    return subprocess.run(command, cwd=tmp_path, text=True, timeout=300, check=True, stdout=subprocess.PIPE).stdout


@pytest.mark.extras
def test_the_torch_loop_example_learns(tmp_path):
    accuracies = re.findall(r"held-out accuracy ([\d.]+)", example("torch_loop.py", tmp_path))
    assert len(accuracies) == 3 and len(set(accuracies)) == 1
    assert float(accuracies[0]) > 0.85


@pytest.mark.extras
def test_the_weight_of_evidence_example_matches_pandas_on_the_pooled_rows(tmp_path):
    example("weight_of_evidence.py", tmp_path)
    found = pd.read_csv(tmp_path / "weight_of_evidence.csv")
    pooled = pd.concat(pd.read_csv(ROOT / f"examples/data/{name}.csv") for name in ("guest", "host_1", "host_2"))
    assert found["feature"].nunique() == pooled.shape[1] - 2
    for feature, table in found.groupby("feature"):
        edges = pooled[feature].quantile([0.2, 0.4, 0.6, 0.8], "lower").tolist()
        counts = pd.crosstab(pd.cut(pooled[feature], [-np.inf, *edges, np.inf]), pooled["y"].to_numpy())
        shares = (counts + 0.5) / (counts + 0.5).sum()
        assert table["up_to"].tolist() == pytest.approx([*edges, np.inf], 1e-12)
        assert table["rows"].tolist() == counts.sum(axis=1).tolist()
        assert table["woe"].tolist() == pytest.approx(np.log(shares[0] / shares[1]).tolist())
