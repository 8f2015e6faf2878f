"""A site's verdict on a job, from `flashe check`. tests/deploy/test_sites.py puts the same jobs to real Flows."""

from contextlib import nullcontext
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from federatedml.cli._main import main
from federatedml.deploy.job import OUR_RUNNER, read_tasks
from federatedml.deploy.policy import admit
from federatedml.errors import ConfigError
from federatedml.framework.job import Site
from federatedml.secureprotol.identity import Identity
from tests.sites.test_keys import flashe, sites_in

JOB = Path(__file__).parents[2] / "conf/sites.yaml"
HOST = [{"role": "host", "party_id": ["10000"]}]
STOCK = {"runner_module": "homo_default_runner", "runner_class": "DefaultRunner", "source": None}


def parameters(dag):
    return dag["tasks"]["nn"]["parameters"]


def fed(**changes):
    return lambda dag: parameters(dag)["runner_conf"]["fed_args_conf"].update(changes)


def stock(dag):
    for key in OUR_RUNNER:
        del parameters(dag)[key]
    del parameters(dag)["runner_conf"]["fed_args_conf"]


def at_the_host(*overrides):
    entries = {
        f"entry{at}": {"parties": HOST, "tasks": {"nn": {"parameters": one}}} for at, one in enumerate(overrides)
    }
    return lambda dag: dag.update(party_tasks=entries)


def behind_a_harmless_task(dag):
    dag["tasks"]["first"] = {**dag["tasks"]["nn"], "parameters": {}}


def training_in_a_job_that_predicts(dag):
    stock(dag)
    dag["stage"], dag["tasks"]["nn"]["stage"] = "predict", "train"


# By case: more lines for the host's file, a change to the job, and the reason.
REFUSED = {
    "stock FATE": ("", stock, "would not run through fate-flashe"),
    "our runner and FATE's aggregator": ("", fed(aggregator="secure_aggregate"), "shows the arbiter the model"),
    "no encryption": ("", fed(aggregator="plain"), "shows the arbiter the model"),
    "homo_lr": ("", lambda dag: dag["tasks"]["nn"].update(component_ref="homo_lr", parameters={}), "takes no runner"),
    "stock for one party": ("", at_the_host(STOCK), "homo_default_runner"),
    "an override under another": ("", at_the_host(STOCK, {"runner_conf": {}}), "homo_default_runner"),
    "our class's name": ("", lambda dag: parameters(dag).update(runner_module="theirs"), "under trusted_runners"),
    "a second task": ("", behind_a_harmless_task, "task first"),
    "a stage of its own": ("", training_in_a_job_that_predicts, "would not run through"),
    "min_clients": ("min_clients: 3", lambda dag: None, "a round could have only 2"),
    "colluders": ("colluders: 1", lambda dag: None, "no two sites besides the colluders"),
    "privacy": ("privacy: {epsilon: 1, delta: 1.0e-5}", lambda dag: None, "the job has no privacy"),
    "a stranger": ("", lambda dag: dag["parties"][1]["party_id"].append("7"), "host 7 is in the job, but not among"),
}


@pytest.fixture
def host(tmp_path, monkeypatch):
    file = sites_in(tmp_path, "9999", "10000")["10000"]
    monkeypatch.setenv("FLASHE_SITE", str(file))
    return file


def check(change, tmp_path):
    document = yaml.safe_load(JOB.read_text())
    change(document["dag"])
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(document))
    return CliRunner().invoke(main, ["check", str(tmp_path / "job.yaml")])


@pytest.mark.parametrize("case", REFUSED)
def test_a_job_that_breaks_the_sites_rules_is_refused_with_the_reason(case, host, tmp_path):
    rules, change, reason = REFUSED[case]
    host.write_text(host.read_text() + rules)
    result = check(change, tmp_path)
    assert (result.exit_code, reason in result.output) == (1, True), result.output


def test_our_job_passes_and_so_do_a_listed_runner_and_training_alone(host, tmp_path):
    def alone(dag):
        stock(dag)
        parameters(dag)["runner_conf"]["local_mode"] = True

    host.write_text(host.read_text() + "trusted_runners: [ours.Runner]")
    for change in (
        lambda dag: None,
        lambda dag: parameters(dag).update(runner_module="ours", runner_class="Runner"),
        alone,
    ):
        assert "is fine" in check(change, tmp_path).output


def edit(file, change):
    found = yaml.safe_load(file.read_text())
    change(found)
    file.write_text(yaml.safe_dump(found))


@pytest.mark.parametrize("names_its_party", [True, False])
@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (lambda file: file.with_name("site.key").unlink(), "cannot read the site's key"),
        (lambda file: file.with_name("site.key").chmod(0o644), "chmod 600"),
        (lambda file: edit(file, lambda found: found["trusted_keys"].pop("9999")), "guest 9999 is in the job, but not"),
        (lambda file: edit(file, lambda found: found.pop("private_key")), "name no private_key"),
        (lambda file: Identity.create(file.with_name("site.key").unlink() or file.with_name("site.key")), "site's own"),
    ],
)
def test_check_says_what_the_job_would_of_the_sites_keys(harm, reason, names_its_party, host, tmp_path):
    if not names_its_party:  # as in a file that was written by hand
        edit(host, lambda found: found.pop("party_id"))
    assert "is fine" in check(lambda dag: None, tmp_path).output
    harm(host)
    result = check(lambda dag: None, tmp_path)
    assert (result.exit_code, reason in result.output) == (1, True), result.output


def test_the_simulator_still_runs_at_a_site_that_has_been_set_up(host, tmp_path):
    flashe("simulate", "--clients", "2", "--rounds", "1", "--out", tmp_path / "run")
    assert (tmp_path / "run/flashe_receipt.json").exists()


@pytest.mark.parametrize(
    ("ids", "rules", "refusal"),
    [
        (("9999", "10000", "10000"), "", None),  # the arbiter is at a client's party
        (("9999", "7", "9998"), "min_clients: 3", None),  # the task is not this site's
        (("9999", "10000 10001", "9998"), "min_clients: 3", "a round could have only 2"),  # 10001 has this site's key
    ],
)
def test_the_verdict_is_the_same_whichever_of_its_roles_a_site_is_asked_in(ids, rules, refusal, host, tmp_path):
    def cast(dag):
        dag.pop("party_tasks", None)
        for entry, party_ids in zip(dag["parties"], ids, strict=True):
            entry["party_id"] = party_ids.split()
        fed(aggregator_args={"allow_shared_arbiter": True} if ids[1] == ids[2] else {})(dag)

    own = Site.load(host).trusted_keys["10000"]
    edit(host, lambda found: found["trusted_keys"].pop("10000"))
    edit(host, lambda found: found["trusted_keys"].update({"10001": own}))
    edit(host, lambda found: found.pop("require_encryption"))
    host.write_text(host.read_text() + rules)
    assert (refusal or "is fine") in check(cast, tmp_path).output
    [task] = read_tasks(tmp_path / "job.yaml")
    for party in (party for party in task.parameters if party.party_id == "10000"):
        with pytest.raises(ConfigError, match=refusal) if refusal else nullcontext():
            admit(task, Site.load(host), party)


def test_a_job_with_identities_can_be_checked_on_a_machine_that_is_no_site(tmp_path, monkeypatch):
    monkeypatch.setattr("federatedml.framework.job._site.site_file", lambda: None)
    keys = {party_id: Identity.create(tmp_path / party_id).public for party_id in ("9999", "10000")}
    assert "is fine" in check(fed(aggregator_args={"identities": keys}), tmp_path).output
