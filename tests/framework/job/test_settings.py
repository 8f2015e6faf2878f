import re
import stat
from dataclasses import replace
from pathlib import Path

import pytest

from federatedml import ConfigError
from federatedml.framework.job import Schedule, Settings, Site, _site, parse_aggregator, review
from federatedml.framework.job._review import CONFLICTS
from federatedml.secureprotol.identity import Identity
from tests.framework.memory import parties


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ({"bits": 0}, "bits takes a whole number from 2 to 32"),
        ({"bits": 100}, "bits takes"),
        ({"bits": True}, "bits takes"),
        ({"bits": "16"}, "bits takes"),
        ({"top_percent": 0}, "top_percent takes a number above 0 and up to 100"),
        ({"top_percent": -1}, "top_percent takes"),
        ({"top_percent": float("nan")}, "top_percent takes"),
        ({"bist": 8}, "did you mean 'bits'"),
        ({"masking": "dubble"}, "did you mean 'double'"),
        ({"min_clients": 1}, "min_clients takes a whole number from 2"),
        ({"round_timeout": float("inf")}, "round_timeout takes"),
        ({"verify": "no"}, "verify takes true or false"),
        ({"pairwise": 1}, "pairwise takes auto"),
        ({"batch": False}, "setting of paillier, fv, ckks"),
        ({"warmup": True}, "set top_percent"),
        ({"identities": {9999: "-----BEGIN PRIVATE"}}, "identities of party 9999 takes a public key"),
        ([16], "takes a mapping"),
    ],
)
def test_bad_settings_name_the_key_and_what_it_takes(args, message):
    with pytest.raises(ConfigError, match=message) as caught:
        Settings.parse("flashe", args)
    assert "PRIVATE" not in str(caught.value)


def test_aggregator_names():
    assert parse_aggregator("secure_aggregate", {}) is None
    with pytest.raises(ConfigError, match="did you mean 'flashe'"):
        parse_aggregator("FLASH", {})
    with pytest.raises(ConfigError, match="takes no aggregator_args"):
        parse_aggregator("secure_aggregate", {"bits": 8})


@pytest.mark.parametrize(
    ("scheme", "args"),
    [("flashe", {"top_percent": 10}), ("flashe", {"min_clients": 2}), ("flashe", {"pairwise": False}), ("ckks", {})],
)
def test_a_shared_arbiter_without_pairwise_masks_needs_consent(scheme, args):
    shared = parties(3, arbiter="10000")
    assert not review(Settings.parse(scheme, args), parties(3)).pairwise
    with pytest.raises(ConfigError, match=r"shares its party id with host 10000.*allow_shared_arbiter"):
        review(Settings.parse(scheme, args), shared)
    protection = review(Settings.parse(scheme, {**args, "allow_shared_arbiter": True}), shared)
    assert "can read every upload" in protection.warnings[-1]


@pytest.mark.parametrize(
    ("scheme", "args", "clients", "message"),
    [
        ("paillier", {"top_percent": 10}, 3, "cannot line up values that share a ciphertext"),
        ("flashe", {"pairwise": True, "top_percent": 10}, 3, "pairwise masks need"),
        ("flashe", {"min_clients": 4}, 3, "only 3 clients"),
        ("flashe", {"pairwise": True, "min_clients": 4}, 7, "a min_clients below 5"),
        ("flashe", {"colluders": 3, "min_clients": 5}, 7, "needs pairwise masks.*a min_clients below 6"),
        ("flashe", {"colluders": 0, "pairwise": True, "min_clients": 3}, 7, "a min_clients below 4"),
        ("flashe", {"colluders": 1, "pairwise": False}, 7, "ruled out by pairwise: false"),
        ("paillier", {"colluders": 1}, 7, "ruled out by aggregator: paillier"),
        ("flashe", {"colluders": 6}, 7, "it can be 5 at most"),
        ("flashe", {}, 1, "needs 2 to"),
        ("fv", {"preset": "paper", "bits": 28}, 10, "overflow"),
    ],
)
def test_unworkable_jobs_say_why(scheme, args, clients, message):
    with pytest.raises(ConfigError, match=message):
        review(Settings.parse(scheme, args), parties(clients))


@pytest.mark.parametrize(
    ("args", "clients", "arbiter", "pairwise"),
    [
        ({}, 2, "10000", True),
        ({"pairwise": True}, 2, "1", True),
        ({"min_clients": 5}, 7, "10000", True),
        ({"min_clients": 4, "allow_shared_arbiter": True}, 7, "10000", False),
        ({"min_clients": 4}, 7, "1", False),
        ({"colluders": 2}, 7, "1", True),
        ({"colluders": 0, "min_clients": 6}, 7, "1", False),
        ({}, 3, "1", True),
        ({"min_clients": 7, "rank": 2, "clipping": "auto"}, 7, "1", True),
        ({"min_clients": 6}, 7, "1", False),
        ({"top_percent": 10}, 7, "1", False),
        ({"pairwise": False}, 7, "1", False),
    ],
)
def test_when_pairwise_masks_are_on(args, clients, arbiter, pairwise):
    assert review(Settings.parse("flashe", args), parties(clients, arbiter)).pairwise is pairwise


def test_the_docs_have_the_table_of_conflicts():
    page = (Path(__file__).parents[3] / "docs/configuration.md").read_text()
    table = page.split("## Settings that do not go together")[1].split("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+).*?\| `(\w+)", table, re.MULTILINE)) == set(CONFLICTS)


def test_training_always_ends_on_a_round():
    schedule = replace(Schedule.of("epoch", 2, 4, 5.5, -1), rounds_done=1, count_done=1, steps_done=4)
    assert [(schedule.count_at(i), schedule.step_at(i)) for i in (2, 3, 4)] == [(3, 12), (5, 20), (6, 22)]
    assert (schedule.rounds, Schedule.of("steps", 0.25, 3, 1, 8).rounds) == (4, 4)
    assert Schedule.of("epoch", 1, 10, 1.1, -1).steps == 11


def test_a_sites_key_is_private_and_never_overwritten(tmp_path):
    path = tmp_path / "site.key"
    public = Identity.create(path).public
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with pytest.raises(ConfigError, match="already exists"):
        Identity.create(path)
    assert Identity.load(path).public == public
    path.chmod(0o644)
    with pytest.raises(ConfigError, match="chmod 600"):
        Identity.load(path)


def test_the_machines_file_outranks_the_environment_and_a_broken_one_is_no_free_pass(tmp_path, monkeypatch):
    machine = tmp_path / "machine.yaml"
    monkeypatch.setattr(_site, "MACHINE_FILE", machine)
    monkeypatch.setenv("FLASHE_SITE", str(tmp_path / "missing.yaml"))
    with pytest.raises(ConfigError, match="cannot read"):
        Site.find()
    machine.write_text("require_encryption: true")
    with pytest.raises(ConfigError, match="require_encryption"):
        Site.find().permit(None)
    machine.write_text("require_encrypton: true")
    with pytest.raises(ConfigError, match="did you mean"):
        Site.find()
