"""What a site's own file refuses, and what a job says that it is open to."""

import json
import re
import string
from dataclasses import replace
from itertools import combinations

import pytest

from federatedml import ConfigError
from federatedml.encoding import Tensor
from federatedml.framework.job import Floors, Parties, Party, Plan, Settings, Site, Terms, review
from federatedml.framework.wire import Contribution, decode
from tests.framework.arbiter.test_dropouts import STEPS, dies
from tests.framework.memory import TENSORS, federate, parties, pinned_site

BUDGET = {"epsilon": 3, "delta": 1e-5, "clip": 1}


def site_with(tmp_path, **floors):
    keys = {
        "private_key": str(pinned_site().path.with_name("{party_id}.key")),
        "trusted_keys": pinned_site().trusted_keys,
    }
    (tmp_path / "site.yaml").write_text(json.dumps({"require_encryption": True, **keys, **floors}))
    return Site.load(tmp_path / "site.yaml")


def floors_of(site, ids="abcde", arbiter="z", keys=None, scheme="flashe", **args):
    clients = tuple(Party("host" if at else "guest", party_id) for at, party_id in enumerate(ids))
    terms = Terms(Settings.parse(scheme, args).with_rounds("steps", 1, 8), 1, TENSORS)
    return Floors(site, Plan(terms, Parties("", clients, Party("arbiter", arbiter)), is_pinned=True), keys or {})


@pytest.mark.parametrize(
    ("floors", "job", "reason"),
    [
        ({"colluders": 1}, {"pairwise": False}, "can read every upload"),
        ({"colluders": 1}, {"top_percent": 1}, "does not go with top_percent"),
        ({"colluders": 1}, {"min_clients": 4}, "can read every upload"),
        ({"colluders": 1}, {"scheme": "ckks"}, "does not go with aggregator: ckks"),
        ({"colluders": 0}, {"scheme": "plain"}, "encrypts nothing"),
        ({"colluders": 0}, {"arbiter": "a", "pairwise": False, "allow_shared_arbiter": True}, "can read every upload"),
        ({"colluders": 1}, {"ids": "ab"}, "no two sites besides"),
        ({"colluders": 1}, {"ids": "aab"}, "no two sites besides"),
        ({"colluders": 0}, {"ids": "aab", "arbiter": "a"}, "at the arbiter's party colludes too"),
        ({"colluders": 1}, {"ids": "abc", "arbiter": "c"}, "at the arbiter's party colludes too"),
        ({"colluders": 4}, {}, "no two sites besides"),
        ({"colluders": 3}, {"ids": "abcdefg", "min_clients": 5, "pairwise": True}, "set min_clients: 6"),
        ({"colluders": 1}, {"ids": "aabcdefg", "min_clients": 5, "pairwise": True}, "set min_clients: 6"),
        ({"colluders": 2}, {"privacy": BUDGET}, "set colluders: 2 in the job"),
        ({"colluders": 10}, {"ids": "abcdefghijkl"}, "neighbours: set colluders: 10 in the job"),
        ({"min_clients": 3}, {"min_clients": 2}, "could have only 2"),
        ({"min_clients": 3}, {"ids": "ab"}, "could have only 2"),
        ({"min_clients": 3}, {"ids": "aab"}, "could have only 2"),
        ({"min_clients": 3}, {"ids": "abcdd", "min_clients": 3}, "could have only 2"),
        ({"min_clients": 3}, {"ids": "abc", "keys": {"a": "one", "b": "two", "c": "one"}}, "could have only 2"),
    ],
    ids=str,
)
def test_a_job_below_a_floor_is_refused(floors, job, reason, tmp_path):
    floors_of(site_with(tmp_path), **job)
    with pytest.raises(ConfigError, match=f"has {''.join(floors)}: .*{reason}"):
        floors_of(site_with(tmp_path, **floors), **job)


@pytest.mark.parametrize(
    ("floors", "job"),
    [
        ({"colluders": 3, "min_clients": 5}, {}),
        ({"colluders": 9}, {"ids": "abcdefghijkl"}),
        ({"colluders": 10}, {"ids": "abcdefghijkl", "colluders": 10}),
        ({"colluders": 0}, {"scheme": "paillier"}),
        ({"colluders": 0}, {"ids": "abc", "arbiter": "c"}),
        ({"colluders": 2, "min_clients": 5}, {"ids": "abcdefg", "min_clients": 5, "pairwise": True}),
        ({"colluders": 2}, {"privacy": BUDGET, "colluders": 2}),
        ({"min_clients": 3}, {"ids": "abcdd", "min_clients": 4, "top_percent": 10}),
    ],
    ids=str,
)
def test_a_job_that_meets_the_floors_has_every_round_accepted(floors, job, tmp_path):
    made, clients = floors_of(site_with(tmp_path, **floors), **job), len(job.get("ids", "abcde"))
    for participants in combinations(range(clients), job.get("min_clients", clients)):
        made.require_among(participants)
    with pytest.raises(ConfigError):
        made.require_among([0])


def test_two_spellings_of_one_key_are_one_site(tmp_path):
    key, alphabet = pinned_site().trusted_keys["9999"], string.ascii_uppercase + string.ascii_lowercase + "0123456789-_"
    respelled = key[:-1] + alphabet[alphabet.index(key[-1]) + 1]
    site = site_with(tmp_path, min_clients=3, trusted_keys={"a": key, "b": respelled})
    with pytest.raises(ConfigError, match="could have only 2"):
        floors_of(site, "abc", keys=site.trusted_keys)


@pytest.mark.parametrize(("min_clients", "warns"), [(3, True), (4, False)])
def test_a_site_with_two_roles_may_be_alone_with_another(min_clients, warns):
    clients = Party("guest", "a"), *(Party("host", party_id) for party_id in "abc")
    job = Settings.parse("flashe", {"min_clients": min_clients}), Parties("", clients, Party("arbiter", "a"))
    assert any("each can work out the other's update" in one for one in review(*job).warnings) is warns


@pytest.mark.parametrize(("kind", "is_open"), [("buffer", True), ("parameter", True), ("frozen", False)])
def test_a_job_says_that_sums_of_half_precision_values_can_be_split(kind, is_open):
    terms = Terms(Settings(), 1, (*TENSORS, Tensor("coarse", (3,), "bfloat16", kind)))
    assert ("coarse" in Plan(terms, parties(3)).protection.exposures.get("splitting_sums", "")) is is_open


def test_colluders_needs_keys_that_the_site_itself_trusts(tmp_path):
    site = replace(site_with(tmp_path, colluders=1), trusted_keys={})
    run = federate(sites={0: site}, pinned=True, identities=pinned_site().trusted_keys, check=False)
    assert "the arbiter could swap keys" in str(run.errors[0])


def rounds_sent(run, client):
    sent = [decode(data) for sender, _, data in run.network.log if sender == client]
    return {one.ciphertext.round_index for one in sent if isinstance(one, Contribution)}


@pytest.mark.parametrize("floors", [{"colluders": 1}, {"min_clients": 3}], ids=str)
def test_a_site_with_floors_sends_nothing_to_a_job_that_the_strictest_other_rules_allow(floors, tmp_path):
    job = {"top_percent": 1, "min_clients": 2, "pinned": True}
    assert federate(sites={0: site_with(tmp_path)}, **job).agree(range(3))
    run = federate(sites={0: site_with(tmp_path, **floors)}, check=False, **job)
    assert "so this site refuses" in str(run.errors[0])
    assert not rounds_sent(run, 0)


@pytest.mark.parametrize("floors", [{"colluders": 3}, {"min_clients": 5}], ids=str)
def test_floors_hold_in_every_round_even_if_set_up_let_the_job_pass(floors, tmp_path, monkeypatch):
    def without_the_check(made, site, *job, real=Floors.__init__):
        real(made, Site(), *job)
        made._site = site

    monkeypatch.setattr(Floors, "__init__", without_the_check)
    job = {"min_clients": 4, "pairwise": True, "pinned": True, "intercept": dies({4}, STEPS[0], 3), "check": False}
    run = federate(5, 4, sites={0: site_with(tmp_path, **floors)}, **job)
    assert "so this site refuses" in str(run.errors[0])
    assert rounds_sent(run, 0) == {0, 1, 2}


def test_fates_own_aggregators_do_not_pass_a_floor():
    with pytest.raises(ConfigError, match="do not heed"):
        Site(colluders=0).permit(None)


@pytest.mark.parametrize("floors", [{"colluders": -1}, {"colluders": None}, {"min_clients": 1}, {"min_clients": "3"}])
def test_a_floor_that_means_nothing_is_an_error(floors, tmp_path):
    with pytest.raises(ConfigError, match="takes a whole number"):
        site_with(tmp_path, **floors)


@pytest.mark.parametrize(
    ("scheme", "args", "exposures"),
    [
        ("flashe", {}, {}),
        ("flashe", {"pairwise": False}, {"collusion": "set pairwise: true$"}),
        ("fv", {}, {"collusion": "does not go with aggregator: fv"}),
        ("flashe", {"min_clients": 5, "pairwise": True}, {"comparing_sums": "leave min_clients out"}),
        (
            "flashe",
            {"min_clients": 3},
            {"collusion": "a min_clients below 5", "comparing_sums": "leave min_clients out"},
        ),
    ],
)
def test_a_job_says_what_it_is_open_to_and_which_setting_closes_that(scheme, args, exposures):
    found = review(Settings.parse(scheme, args), parties(7), is_pinned=True).exposures
    assert list(found) == list(exposures)
    assert all(re.search(exposures[name], found[name]) for name in found)
    assert "trusted_keys" in review(Settings.parse(scheme, args), parties(7)).exposures["swapped_keys"]


@pytest.mark.parametrize(("pinned", "count"), [(True, 0), (False, 4)])
def test_every_partys_log_says_so(pinned, count, caplog):
    federate(pinned=pinned, pairwise=False)
    assert (caplog.text.count("can read every upload"), caplog.text.count("can swap keys")) == (4, count)
