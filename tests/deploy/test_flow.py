"""Jobs on a real FATE Flow. It takes port 9380, the only one that the `flow` command knows unless told."""

import json
import math
import re
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import requests
import torch
import yaml
from fate_client.flow_sdk import FlowClient
from sklearn.metrics import roc_auc_score, roc_curve

from federatedml import ConfigError
from federatedml.deploy.flow import LocalFlow
from federatedml.workloads._images import FASHION_MNIST
from tests.nn.privacy.test_traffic import spellings
from tests.workloads.credit import NUMBERS, customers
from tests.workloads.files import write_plays

pytestmark = pytest.mark.extras

ROOT = Path(__file__).parents[2]
PARTIES = [("guest", "9999"), ("host", "10000"), ("host", "10001")]

# Flow's tasks import this at start-up. It copies every secret that they draw to a file outside Flow's home.
SPY = """
import secrets
draw = secrets.token_bytes
def spy(size):
    secret = draw(size)
    with open({path!r}, "a") as file:
        print(secret.hex(), file=file)
    return secret
secrets.token_bytes = spy
"""


# A job starts a dozen processes, each of which would spend a quarter of its time on looking for garbage in torch.
QUICK_START = """
import atexit, gc
gc.set_threshold(200_000)
atexit.register(gc.freeze)
"""


def run_at_start_up(home, code=""):
    """In every process of the Flow with that home."""
    (home / "python").mkdir(parents=True, exist_ok=True)
    (home / "python/sitecustomize.py").write_text(QUICK_START + code)


@dataclass
class Flow:
    home: Path
    secrets: Path
    demo: str
    client: FlowClient

    @property
    def job(self):
        return re.search(r"Job (\d+) succeeded", self.demo)[1]

    def keys(self):
        return [bytes.fromhex(line) for line in self.secrets.read_text().split() if len(line) == 64]

    def wait(self, reply):
        assert reply["code"] == 0, reply
        deadline = time.monotonic() + 600
        while time.monotonic() < deadline:
            status = self.client.job.query(job_id=reply["job_id"])["data"][0]["status"]
            if status not in ("waiting", "ready", "running"):
                return status
            time.sleep(1)
        return "still running"

    def run(self, dag, ends="success"):
        reply = self.client.job.submit(dag)
        assert self.wait(reply) == ends, self.log(reply["job_id"], level="ERROR")
        return reply["job_id"]

    def metrics(self, job, role="guest", party_id="9999", task="nn"):
        query = {"job_id": job, "role": role, "party_id": party_id, "task_name": task}
        return requests.get("http://127.0.0.1:9380/v2/output/metric/query", query, timeout=30).json()["data"]

    def summary(self, job):
        return next(record["data"] for record in self.metrics(job) if record["type"] == "summary")

    def losses(self, job):
        return [point["metric"] for record in self.metrics(job) if record["type"] == "loss" for point in record["data"]]

    def log(self, job, role="*", party_id="*", level="INFO"):
        return "".join(path.read_text() for path in self.home.glob(f"logs/{job}/{role}/{party_id}/{level}"))

    def model(self, job, folder, file="pytorch_model.bin", party="guest/9999"):
        with tarfile.open(self.home / "model" / job / "0" / party / "nn/output_model") as archive:
            archive.extractall(folder, filter="data")
        return next(path.parent for path in folder.rglob(file) if "checkpoint" not in path.parent.name)


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    """What `make flow-demo` runs, and then the same Flow up again."""
    home, secrets = tmp_path_factory.mktemp("flow"), tmp_path_factory.mktemp("spy") / "secrets"
    run_at_start_up(home, SPY.format(path=str(secrets)))
    local = LocalFlow(home)
    try:
        demo = subprocess.check_output(
            ["make", "flow-demo", f"DEMO_FLAGS=--home {home}"], cwd=ROOT, text=True, timeout=1000
        )
        assert local.port() is None
        local.up()
        yield Flow(home, secrets, demo, FlowClient("127.0.0.1", 9380))
    finally:
        local.down()
    assert not [p for p in psutil.process_iter(["cmdline"]) if str(home) in " ".join(p.info["cmdline"] or [])]


def conf(name, model_id=""):
    return yaml.safe_load((ROOT / "conf" / name).read_text().replace("MODEL_ID", f'"{model_id}"'))


def smaller(document):
    """With one host and no evaluation, a job starts far fewer processes."""
    document["dag"]["tasks"].pop("evaluation", None)
    document["dag"]["parties"][1]["party_id"].remove("10001")
    tables = document["dag"]["tasks"]["nn"]["inputs"]["data"]["train_data"]["data_warehouse"]
    if isinstance(tables, list):
        tables.pop()
    return document


def fed_args(document):
    return document["dag"]["tasks"]["nn"]["parameters"]["runner_conf"]["fed_args_conf"]


def test_the_demo_prints_the_rounds_and_the_evaluation(flow):
    assert re.findall(r"round (\d+)/10: loss", flow.demo) == [str(index) for index in range(1, 11)]
    assert float(re.search(r"auc .*: (.*)", flow.demo)[1]) > 0.95


def test_flow_listens_on_loopback_only_and_a_taken_port_is_refused(flow, tmp_path):
    server, _ = LocalFlow(flow.home)._running()
    assert {c.laddr.ip.removeprefix("::ffff:") for c in server.net_connections() if c.status == "LISTEN"} == {
        "127.0.0.1"
    }
    with pytest.raises(ConfigError, match="port 9380"):
        LocalFlow(tmp_path).up()


def is_flat_and_finite(data):
    return all(isinstance(value, str) or math.isfinite(value) for value in data.values())


@pytest.mark.parametrize(("role", "party_id"), [*PARTIES, ("arbiter", "9998")])
def test_metrics_keep_boards_contract(flow, role, party_id):
    records = flow.metrics(flow.job, role, party_id)
    by_type = {kind: [r["data"] for r in records if r["type"] == kind] for kind in ("loss", "summary", "data_split")}
    assert sum(map(len, by_type.values())) == len(records)
    assert all(len(record["name"]) <= 30 for record in records)
    [summary], rounds = by_type["summary"], by_type["data_split"]
    assert all(map(is_flat_and_finite, [summary, *rounds]))
    assert [row["round"] for row in rounds] == [row["index"] for row in rounds] == [*range(1, 11), "total"]
    assert len({tuple(row) for row in rounds}) == 1
    assert {"scheme": "flashe", "bits": 16, "clients": 3, "parameters": 193}.items() <= summary.items()
    assert len(re.findall(r"\[INFO\].* round \d+/10: ", flow.log(flow.job, role, party_id))) == 10
    if role == "arbiter":
        assert not by_type["loss"]
        assert "loss" not in json.dumps(records)
        assert set(rounds[0]) == {
            "index",
            "round",
            "participants",
            "bytes_in",
            "bytes_out",
            "seconds",
            "crypto_seconds",
        }
        return
    points = [point for data in by_type["loss"] for point in data]
    assert [point["step"] for point in points] == list(range(1, 11))
    assert points[0]["metric"] > points[-1]["metric"] == summary["global_loss"] > 0
    assert {"participants": "9999, 10000, 10001", "masking": "double", "clipped_share": 0}.items() <= rounds[0].items()
    assert rounds[-1]["bytes_up"] == sum(row["bytes_up"] for row in rounds[:-1])
    assert summary["round_bytes"] == rounds[-1]["bytes_up"] + rounds[-1]["bytes_down"]
    assert summary["total_bytes"] > summary["round_bytes"] + summary["setup_bytes"] > summary["round_bytes"] + 4 * 193
    assert {"verified": "yes", "pairwise": "yes", "pinned": "no"}.items() <= summary.items()
    assert [key for key in summary if key.startswith("open_to")] == ["open_to_swapped_keys"]


def test_the_key_is_nowhere_in_flows_home(flow):
    keys = flow.keys()
    assert len(keys) >= 2  # the mask key and the run's secret
    needles = [spelling for key in keys for spelling in spellings(key)]
    files = [
        path for path in flow.home.rglob("*") if path.is_file() and path.relative_to(flow.home).parts[0] != "python"
    ]
    assert {"logs", "model", "jobs", "data"} <= {path.relative_to(flow.home).parts[0] for path in files}
    assert any(path.suffix == ".db" for path in files)
    for path in files:
        contents = [path.read_bytes()]
        if path.name == "output_model":
            with tarfile.open(path) as archive:
                contents += [archive.extractfile(member).read() for member in archive if member.isfile()]
        assert not [needle for needle in needles for content in contents if needle in content], path


def test_the_saved_model_loads_in_stock_fate_and_plain_torch_without_this_package(flow, tmp_path):
    code = """
import sys; sys.modules["federatedml"] = None
import json, torch
from fate.arch import Context
from fate.components.components.nn.runner.homo_default_runner import DefaultRunner
folder, conf = sys.argv[1], {**json.loads(sys.argv[2]), "fed_args_conf": {}}
for name in ("training_args.bin", "checkpoint-60/optimizer.pt"):
    torch.load(f"{folder}/{name}", weights_only=False)
runner = DefaultRunner(**conf)
runner.set_context(Context())
stock = runner.client_setup(saved_model=folder, stage="predict").model
print(torch.equal(stock[0].weight, torch.load(f"{folder}/pytorch_model.bin", weights_only=True)["0.weight"]))
"""
    runner_conf = json.dumps(conf("train.yaml")["dag"]["tasks"]["nn"]["parameters"]["runner_conf"])
    command = [sys.executable, "-c", code, flow.model(flow.job, tmp_path), runner_conf]
    assert subprocess.check_output(command, text=True, timeout=300, cwd=tmp_path).split()[-1] == "True"


def test_a_bad_setting_fails_the_job_with_its_cause_in_the_log(flow):
    document = smaller(conf("train.yaml"))
    fed_args(document)["aggregator_args"] = {"bist": 8}
    assert "did you mean 'bits'" in flow.log(flow.run(document, ends="failed"), level="ERROR")


def test_a_warm_start_resumes_from_its_checkpoint_under_a_new_key(flow):
    before = flow.keys()
    job = flow.run(conf("warm_start.yaml", flow.job))
    assert len(set(flow.keys())) == len(before) + 2 + 3  # and a secret for each pair
    assert len(flow.losses(job)) == 5
    assert flow.losses(job)[0] < flow.losses(flow.job)[-3]


def test_prediction(flow, tmp_path):
    assert flow.wait(flow.client.data.upload(**json.loads((ROOT / "conf/upload/test.json").read_text()))) == "success"
    job = flow.run(conf("predict.yaml", flow.job))
    frame = downloaded(flow, job, tmp_path / "data").set_index("id")
    pd.read_csv(ROOT / "examples/data/test.csv").iloc[:, ::-1].to_csv(tmp_path / "reversed.csv", index=False)
    flashe(
        "predict", flow.model(flow.job, tmp_path / "model"), "--data", "reversed.csv", "--out", "out.csv", cwd=tmp_path
    )
    ours = pd.read_csv(tmp_path / "out.csv", dtype={"id": str})
    np.testing.assert_allclose(frame["predict_score"][ours["id"]], ours["probability"], atol=1e-6)
    assert len(frame) == 109
    assert np.mean(frame["label"] == frame["predict_result"]) > 0.85


@pytest.mark.parametrize(
    ("name", "scheme", "parameters"),
    [
        ("train", "paillier", 193),
        ("paper/resnet20", "ckks", 272_474),
        ("paper/gru", "fv", 655_187),
        ("paper/cnn", "flashe", 1_206_590),
    ],
)
def test_every_conf_and_every_scheme_by_changing_one_line(flow, name, scheme, parameters, tmp_path):
    table, path = ("plays", write_plays(tmp_path)) if "gru" in name else ("images", FASHION_MNIST)
    assert flow.client.table.bind_path("flashe", table, str(path))["code"] == 0
    document = smaller(conf(f"{name}.yaml"))
    fed_args(document)["aggregator"] = scheme
    job = flow.run(document)
    assert {"scheme": scheme, "parameters": parameters}.items() <= flow.summary(job).items()
    assert flow.losses(job)[-1] < flow.losses(job)[0]


def flashe(*words, cwd):
    subprocess.run([Path(sys.executable).with_name("flashe"), *words], cwd=cwd, timeout=300, check=True)


@pytest.fixture(scope="module")
def simulated(flow, tmp_path_factory):
    """The folder of a simulation on unscaled files with gaps, which are also bound in Flow."""
    folder, rng = tmp_path_factory.mktemp("simulated"), np.random.default_rng(0)
    for seed, name in enumerate(["test", "client_0", "client_1", "new"]):
        frame = customers(600, seed).drop(columns="region")
        frame[NUMBERS] = frame[NUMBERS].mask(rng.random((600, len(NUMBERS))) < 0.05)
        (frame.iloc[:, -2::-1] if name == "new" else frame).to_csv(folder / f"{name}.csv", index=False)
        assert flow.client.table.bind_path("flashe", name, str(folder / f"{name}.csv"))["code"] == 0
    words = "simulate --data client_0.csv client_1.csv --test test.csv --rounds 5 --out ."
    flashe(*words.split(), cwd=folder)
    return folder


def scored(model_folder, simulated):
    """Loss and accuracy on the test file, in plain torch."""
    state, frame = torch.load(model_folder / "pytorch_model.bin"), pd.read_csv(simulated / "test.csv")
    inputs = ((torch.tensor(frame[sorted(NUMBERS)].to_numpy()) - state["0.mean"]) / state["0.deviation"]).nan_to_num()
    hidden = (inputs.float() @ state["1.weight"].T + state["1.bias"]).relu()
    logits, labels = (hidden @ state["3.weight"].T + state["3.bias"]).flatten(), torch.tensor(frame["y"]).float()
    loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, labels)
    return loss.item(), ((logits > 0) == labels).float().mean().item()


def downloaded(flow, job, folder):
    flow.client.output.download_data(job, "guest", "9999", "nn", path=str(folder))
    [scores] = folder.rglob("*.csv")
    return pd.read_csv(scores, dtype={"id": str})


def test_from_csv_files_through_training_and_fates_evaluation_to_scores_for_new_rows(flow, simulated, tmp_path):
    document = yaml.safe_load((simulated / "job.yaml").read_text())
    document["dag"]["tasks"]["evaluation"] = conf("train.yaml")["dag"]["tasks"]["evaluation"]
    document["dag"]["tasks"]["evaluation"]["parameters"]["metrics"] = ["auc", "ks"]
    job = flow.run(document)
    rehearsed = json.loads((simulated / "report.json").read_text())["accuracy"]
    assert scored(flow.model(job, tmp_path / "unpacked"), simulated)[1] == pytest.approx(rehearsed, abs=0.02)

    def by_command(model, name):
        flashe("predict", model, "--data", f"{name}.csv", "--out", tmp_path / "scores.txt", cwd=simulated)
        return pd.read_csv(tmp_path / "scores.txt", dtype={"id": str}).set_index("id")

    flow.client.output.download_model(job, "guest", "9999", "nn", path=str(tmp_path / "model"))
    labels, scores = pd.read_csv(simulated / "client_0.csv")["y"], by_command(tmp_path / "model", "client_0")
    false, true, _ = roc_curve(labels, scores["probability"])
    [evaluation] = flow.metrics(job, task="evaluation")
    auc, (ks, _) = evaluation["data"]["nn"]["train_set"]
    fates = {one["metric"]: one["val"] for one in (auc, ks)}
    assert fates["auc"] == pytest.approx(roc_auc_score(labels, scores["probability"]), abs=1e-6)
    assert fates["ks"] == pytest.approx(max(true - false), abs=0.02)  # FATE tries a hundred thresholds
    assert fates["auc"] > 0.75

    prediction = conf("predict.yaml", job)
    prediction["dag"]["tasks"]["nn"]["inputs"]["data"]["test_data"]["data_warehouse"]["name"] = "new"
    flows = downloaded(flow, flow.run(prediction), tmp_path / "new").set_index("id")
    ours = by_command(flow.home / "model" / job / "0/guest/9999/nn/output_model", "new")
    assert list(ours.index) == list(customers(600, 3)["id"])
    np.testing.assert_allclose(flows["predict_score"][ours.index], ours["probability"], atol=1e-6)
    assert list(flows["predict_result"][ours.index]) == list(ours["prediction"])


def test_an_early_stop_leaves_every_site_with_the_best_model(flow, simulated, tmp_path):
    document = yaml.safe_load((simulated / "job.yaml").read_text())
    task = document["dag"]["tasks"]["nn"]
    task["inputs"]["data"]["validate_data"] = {"data_warehouse": {"namespace": "flashe", "name": "test"}}
    task["parameters"]["runner_conf"]["training_args_conf"] |= {"num_train_epochs": 60, "load_best_model_at_end": True}
    fed_args(document)["aggregator_args"] = {"patience": 3}
    job = flow.run(document)
    table = [r["data"] for r in flow.metrics(job) if r["name"] == "validation" and r["data"]["round"] != "total"]
    best = min(table, key=lambda row: row["loss"])
    assert len(table) == best["round"] + 3 == flow.summary(job)["rounds"] < 60
    guest, host = (flow.model(job, tmp_path / party, party=party) for party in ("guest/9999", "host/10000"))
    assert scored(guest, simulated) == pytest.approx((best["loss"], best["accuracy"]), rel=1e-4)
    torch.testing.assert_close(*(torch.load(one / "pytorch_model.bin") for one in (guest, host)), rtol=0, atol=0)
    assert 0.7 < flow.summary(job)["validation_auc"] == table[-1]["auc"] > flow.summary(job)["validation_ks"]
    assert "validation" not in json.dumps(flow.metrics(job, "arbiter", "9998"))


def test_a_private_job_shows_what_it_has_spent_and_no_loss(flow, tmp_path):
    job = flow.run(conf("private.yaml"))
    assert 2.9 < flow.summary(job)["epsilon_spent"] <= 3
    assert not flow.losses(job)
    assert flow.model(job, tmp_path, "flashe_privacy_guest-9999.json")


def test_lora_through_fate_llm_learns_as_plain_does_and_its_adapter_loads_in_peft_alone(flow, tmp_path):
    def example(*words):
        code = (
            "import runpy, sys; sys.modules['federatedml'] = None; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
        )
        return subprocess.check_output(
            [sys.executable, "-c", code, ROOT / "examples/lora.py", *words], text=True, timeout=300
        )

    example("prepare", tmp_path)
    for role in ("guest", "host"):
        assert flow.client.table.bind_path("flashe", f"{role}_text", str(tmp_path / f"{role}.txt"))["code"] == 0
    losses = {}
    for scheme in ("flashe", "plain"):
        fed_args(document := yaml.safe_load((tmp_path / "job.yaml").read_text()))["aggregator"] = scheme
        job = flow.run(document)
        adapter = flow.model(job, tmp_path / scheme, "adapter_config.json")
        base, losses[scheme] = map(float, example("score", tmp_path, adapter).split()[1::2])
        assert not (adapter / "pytorch_model.bin").exists()
        assert flow.summary(job)["setup_bytes"] < (tmp_path / "base/model.safetensors").stat().st_size / 4
    assert losses["flashe"] == pytest.approx(losses["plain"], rel=0.01)
    assert losses["flashe"] < 0.92 * base


def test_the_pipeline_example_on_the_kinds_of_task_that_the_demo_is_not(flow, tmp_path):
    limits = {"multi": (0.9, 1), "regression": (0.3, 0.85)}
    running = {
        task: subprocess.Popen(
            [sys.executable, ROOT / "examples/pipeline.py", task], stdout=subprocess.PIPE, text=True, cwd=tmp_path
        )
        for task in limits
    }
    try:
        for task, (low, high) in limits.items():
            output = running[task].communicate(timeout=900)[0]
            assert running[task].returncode == 0
            assert low <= float(output.split()[-1]) <= high
    finally:
        for process in running.values():
            process.kill()
