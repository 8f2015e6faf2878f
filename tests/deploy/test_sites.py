"""Three sites, each with a real Flow and a real broker. The guest's Flow takes port 9380."""

import json
import re
import subprocess
import sys
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import psutil
import pytest
import torch
from fate_client.flow_sdk import FlowClient

from federatedml.deploy.sites import local_sites, site_file_of
from tests.deploy.test_flow import ROOT, Flow, conf, fed_args, run_at_start_up
from tests.sites.test_policy import REFUSED

pytestmark = pytest.mark.extras

PARTY_IDS = ["9999", "10000", "9998"]

# Flow's tasks import this at start-up. It has the host's trainer die in round 12, the first time that it gets there.
KILLER = """
import logging, os, signal, sys, time
emit = logging.Logger.handle
def handle(logger, record):
    emit(logger, record)
    if record.name == "federatedml.rounds" and record.args[:1] == (12,) and os.path.exists({armed!r}):
        os.remove({armed!r})
        time.sleep(1)
        os.kill(os.getpid(), signal.SIGKILL)
logging.Logger.handle = handle
"""


def running_in(home):
    return [p for p in psutil.process_iter(["cmdline", "cwd"]) if str(home) in f"{p.info['cmdline']} {p.info['cwd']}"]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    home = tmp_path_factory.mktemp("sites")
    for party_id in PARTY_IDS:
        run_at_start_up(home / party_id / "flow")
    command = ["make", "sites-demo", f"DEMO_FLAGS=--home {home}"]
    return home, subprocess.check_output(command, cwd=ROOT, text=True, timeout=1000)


def test_the_demo_prints_the_result_and_stops_everything(demo):
    home, output = demo
    assert re.findall(r"round (\d+)/15: loss", output) == [str(index) for index in range(1, 16)]
    assert float(re.search(r"auc .*: (.*)", output)[1]) > 0.95
    assert "fate-flashe refuses this job" in output
    assert "Verified. These are the weights that guest 9999 and host 10000 signed for." in output
    assert not running_in(home)
    assert not list(home.rglob("flashe_recovery"))


@pytest.fixture(scope="module")
def guest(demo):
    """The same sites, up again."""
    home, output = demo
    with local_sites(home, PARTY_IDS):
        yield Flow(home / "9999/flow", None, output, FlowClient("127.0.0.1", 9380))
    assert not running_in(home)


def command(program, *words):
    return subprocess.check_output([Path(sys.executable).with_name(program), *words], text=True, timeout=120)


def test_everything_listens_on_loopback_and_the_hook_has_not_loaded_torch(guest):
    processes = running_in(guest.home.parents[1])
    listening = {
        c.laddr.ip.removeprefix("::ffff:") for p in processes for c in p.net_connections() if c.status == "LISTEN"
    }
    assert {"127.0.0.1"} <= listening <= {"127.0.0.1", "::1"}
    unsafe = conf("sites.yaml")
    fed_args(unsafe)["aggregator_args"] = {"verify": False}
    assert "this site refuses verify: false" in guest.client.job.submit(unsafe)["message"]
    server = psutil.Process(json.loads((guest.home / "flow.json").read_text())["pid"])
    assert not [mapped.path for mapped in server.memory_maps() if "libtorch" in mapped.path]
    assert "permission hook is loaded" in (guest.home / "logs/fate_flow/stat.log").read_text()


@pytest.mark.parametrize("case", REFUSED)
def test_the_hook_refuses_what_flashe_check_does(case, guest):
    rules, change, reason = REFUSED[case]
    file, document = site_file_of(guest.home.parents[1], "10000"), conf("sites.yaml")
    change(document["dag"])
    file.write_text((before := file.read_text()) + rules)
    try:
        reply = guest.client.job.submit(document)
    finally:
        file.write_text(before)
    assert reply["code"] != 0
    assert re.search(f"'10000': {{[^{{]*fate-flashe refuses this job[^{{]*{reason}", reply["message"])


@pytest.mark.parametrize(
    ("text", "reason"), [(None, "cannot read the site"), ("colluders: [", "must be a YAML mapping")]
)
def test_the_hook_refuses_if_it_cannot_read_the_sites_file(text, reason, guest):
    file = site_file_of(guest.home.parents[1], "10000")
    kept = file.rename(file.with_suffix(".kept"))
    try:
        if text:
            file.write_text(text)
        assert reason in guest.client.job.submit(conf("sites.yaml"))["message"]
    finally:
        kept.replace(file)


def test_flows_own_permission_checks_still_run(guest):
    document = conf("sites.yaml")
    document["dag"]["tasks"]["evaluation"]["parties"] = [{"role": "host", "party_id": ["10000"]}]
    message = guest.client.job.submit(document)["message"]
    assert re.search("(?i)no permission.*evaluation", message)
    assert "fate-flashe refuses" not in message


def test_a_killed_trainer_is_named_and_a_rerun_ends_where_the_unbroken_run_did(guest, tmp_path):
    """With default settings, under which no deadline comes for an hour."""
    home = guest.home.parents[1]
    (armed := tmp_path / "armed").touch()
    run_at_start_up(home / "10000/flow", KILLER.format(armed=str(armed)))
    job = guest.run(conf("sites.yaml"), ends="failed")
    assert not armed.exists()

    def logged_at(log, text):
        return datetime.fromisoformat(re.search(rf"\[(\d+-\d+-\d+ [\d:]+).*{text}", log)[1])

    killed_at = logged_at(guest.log(job, "guest"), "round 12/15")
    for log in (guest.log(job, "guest"), replace(guest, home=home / "9998/flow").log(job, "arbiter")):
        assert (logged_at(log, "host 10000 has shown no sign of life") - killed_at).total_seconds() < 120

    command("flow", "job", "stop", "-j", job)
    assert json.loads(command("flow", "job", "rerun", "-j", job))["code"] == 0
    deadline = time.monotonic() + 120
    while (
        guest.client.job.query(job_id=job)["data"][0]["status"] in ("failed", "canceled")
        and time.monotonic() < deadline
    ):
        time.sleep(1)
    assert guest.wait({"code": 0, "job_id": job}) == "success"

    rounds = re.findall(r"round (\d+)/15: loss", guest.log(job, "guest"))
    assert rounds == [str(index) for index in (*range(1, 13), *range(12, 16))]
    rerun, unbroken = (torch.load(guest.model(one, tmp_path / one) / "pytorch_model.bin") for one in (job, guest.job))
    assert all(torch.equal(rerun[name], unbroken[name]) for name in unbroken)

    archive = guest.home / "model" / job / "0/guest/9999/nn/output_model"
    receipt = command("flashe", "verify", archive, "--file", site_file_of(home, "10000"))
    assert re.search("(?s)Rounds 1 to 11: all sites.*resumed after round 11.*Rounds 12 to 15: all sites", receipt)
    rows = [record["data"] for record in guest.metrics(job) if record["name"] == "rounds"]
    assert (rows[-1]["round"], rows[-1]["participants"]) == ("total of 12 to 15", "9999, 10000")
    assert guest.summary(job)["resumed_after_round"] == 11
