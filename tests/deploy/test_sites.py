"""Three sites, each with a real Flow and a real broker. The guest's Flow takes port 9380."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from fate_client.flow_sdk import FlowClient

from federatedml.deploy.sites import local_sites
from tests.deploy.test_flow import ROOT, Flow, conf, fed_args

pytestmark = pytest.mark.extras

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
    """What `make sites-demo` runs."""
    home = tmp_path_factory.mktemp("sites")
    command = [sys.executable, ROOT / "examples/sites_demo.py", "--home", home]
    return home, subprocess.check_output(command, text=True, timeout=1000)


def test_the_demo_prints_the_result_and_stops_everything(demo):
    home, output = demo
    assert re.findall(r"round (\d+)/15: loss", output) == [str(index) for index in range(1, 16)]
    assert float(re.search(r"auc .*: (.*)", output)[1]) > 0.95
    assert not running_in(home)
    assert not list(home.rglob("flashe_recovery"))


def test_a_rerun_after_a_kill_in_round_12_ends_where_the_unbroken_run_did(demo, tmp_path):
    home, output = demo
    (armed := tmp_path / "armed").touch()
    (home / "10000/flow/python/sitecustomize.py").write_text(KILLER.format(armed=str(armed)))
    document = conf("sites.yaml")
    fed_args(document)["aggregator_args"]["round_timeout"] = 20
    with local_sites(home, ["9999", "10000", "9998"]):
        listening = {
            c.laddr.ip.removeprefix("::ffff:")
            for p in running_in(home)
            for c in p.net_connections()
            if c.status == "LISTEN"
        }
        assert {"127.0.0.1"} <= listening <= {"127.0.0.1", "::1"}
        guest = Flow(home / "9999/flow", None, output, FlowClient("127.0.0.1", 9380))
        job = guest.run(document, ends="failed")
        assert not armed.exists()

        command = [Path(sys.executable).with_name("flow"), "job", "rerun", "-j", job]
        assert json.loads(subprocess.check_output(command, text=True, timeout=120))["code"] == 0
        deadline = time.monotonic() + 120
        while guest.client.job.query(job_id=job)["data"][0]["status"] == "failed" and time.monotonic() < deadline:
            time.sleep(1)
        assert guest.wait({"code": 0, "job_id": job}) == "success"

    rounds = re.findall(r"round (\d+)/15: loss", guest.log(job, "guest"))
    assert rounds == [str(index) for index in (*range(1, 13), *range(12, 16))]
    rerun, unbroken = (torch.load(guest.model(one, tmp_path / one) / "pytorch_model.bin") for one in (job, guest.job))
    assert all(torch.equal(rerun[name], unbroken[name]) for name in unbroken)
    assert not running_in(home)
