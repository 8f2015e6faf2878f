import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from click.testing import CliRunner
from sklearn import datasets

from federatedml.cli._main import main
from federatedml.secureprotol.identity import Identity
from federatedml.workloads.held_out import score
from tests.release.files import fields, stored_json

ROOT = Path(__file__).parents[2]
FLASHE = Path(sys.executable).with_name("flashe")


def invoke(out, *words):
    return CliRunner().invoke(main, ["simulate", "--out", str(out), *map(str, words)], catch_exceptions=False)


def simulate(out, *words):
    result = invoke(out, *words)
    assert result.exit_code == 0, result.output
    return {**json.loads((out / "report.json").read_text()), "output": result.output}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("plain"), "--scheme", "plain")


def test_the_demo(plain, tmp_path):
    report = simulate(tmp_path)
    assert (report["scheme"], report["clients"], report["parameters"]) == ("flashe", 5, 9610)
    assert report["accuracy"] >= 0.95
    assert report["accuracy"] == pytest.approx(plain["accuracy"], abs=0.01)
    assert report["accuracy"] == report["rounds"][-1]["accuracy"]
    assert [row["round"] for row in report["rounds"]] == list(range(1, 21))
    assert all(row["participants"] == [0, 1, 2, 3, 4] for row in report["rounds"])
    assert fields(report) >= fields(stored_json("report.json"))
    assert (len(report["model_sha256"]), len(set(report["model_sha256"].values()))) == (5, 1)
    assert torch.load(tmp_path / "pytorch_model.bin")["0.weight"].shape == (128, 64)
    assert report["output"].count("\nround ") == 20
    assert "encrypts nothing" in plain["output"]


@pytest.mark.parametrize(
    ("words", "gap"),
    [
        pytest.param(("--scheme", "paillier"), 0.01, marks=pytest.mark.extras),
        pytest.param(("--scheme", "fv"), 0.01, marks=pytest.mark.extras),
        pytest.param(("--scheme", "ckks"), 0.01, marks=pytest.mark.extras),
        (("--set", "top_percent=10"), 0.02),
        (("--set", "clipping=aciq"), 0.03),
    ],
    ids=str,
)
def test_other_schemes_and_settings_end_near_plain(words, gap, plain, tmp_path):
    assert simulate(tmp_path, *words)["accuracy"] == pytest.approx(plain["accuracy"], abs=gap)


def test_a_dropped_client_misses_just_that_round(tmp_path):
    report = simulate(tmp_path, "--rounds", 4, "--drop", "0@2", "3@2", "--set", "min_clients=3", "round_timeout=4")
    assert [row["participants"] for row in report["rounds"]] == [
        [0, 1, 2, 3, 4],
        [1, 2, 4],
        [0, 1, 2, 3, 4],
        [0, 1, 2, 3, 4],
    ]
    assert len(report["model_sha256"]) == 5


def test_where_all_are_needed_a_drop_fails_the_run_and_keeps_the_model(tmp_path):
    result = invoke(tmp_path, "--rounds", 3, "--drop", "2@2", "--set", "round_timeout=4")
    assert result.exit_code == 1
    assert "host 10001 sent nothing for 4 s in round 2" in result.output
    assert (tmp_path / "last_good_model.bin").exists()


def test_an_emulated_link_holds_bytes_to_its_rate_and_says_so(tmp_path):
    report = simulate(tmp_path, "--rounds", 1, "--clients", 2, "--bandwidth", "500kbit")
    [row] = report["rounds"]
    assert row["wait_s"] >= 8 * (row["bytes_up"] + row["bytes_down"]) / 500e3
    assert report["link"] == "emulated, 0.5 Mbit/s"
    assert report["link"] in report["output"]


def test_latency_delays_each_exchange(tmp_path):
    report = simulate(tmp_path, "--rounds", 2, "--clients", 2, "--latency", "200ms", "--bandwidth", "100Mbit")
    assert all(row["wait_s"] >= 2 * 0.2 for row in report["rounds"])
    assert report["link"] == "emulated, 100 Mbit/s, 200 ms round trip"


def write_split(folder, frame, names=("a.csv", "b.csv", "t.csv")):
    frame = frame.sample(frac=1, random_state=0)
    for index, name in enumerate(names):
        frame[index :: len(names)].to_csv(folder / name, index_label="id")
    return "--data", folder / names[0], folder / names[1], "--test", folder / names[2]


def test_your_own_files_with_text_labels_unscaled_features_and_a_missing_class(tmp_path):
    wine = datasets.load_wine(as_frame=True)
    names = ("<script>alert(1)<.csv", "[red]b.csv", "t.csv")
    words = write_split(tmp_path, wine.data.assign(Kind=np.array(["red", "rosé", "white"])[wine.target]), names)
    second = pd.read_csv(tmp_path / names[1])
    second[second["Kind"] != "red"].to_csv(tmp_path / names[1], index=False, sep=";", decimal=",", encoding="cp1252")
    report = simulate(tmp_path, *words, "--label", "kind")
    assert report["accuracy"] > 0.9
    assert report["inputs"]["classes"] == ["red", "rosé", "white"]
    assert "[red]b.csv" in report["output"]
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page


def test_privacy_on_your_own_files(tmp_path):
    data = [ROOT / f"examples/data/{name}.csv" for name in ("guest", "host_1", "host_2")]
    budget = "privacy={epsilon: 3, delta: 1e-5, clip: 1}"
    words = "--test", ROOT / "examples/data/test.csv", "--every-step", "--rounds", 15, "--set", budget
    report = simulate(tmp_path, "--data", *data, *words)
    assert report["privacy"]["noise_shared"]
    assert 2.9 < report["privacy"]["epsilon_spent"] <= 3
    assert report["accuracy"] > 0.7
    assert "count as public" in report["output"]


def test_your_own_regression(tmp_path):
    diabetes = datasets.load_diabetes(as_frame=True)
    report = simulate(tmp_path, *write_split(tmp_path, diabetes.data.assign(y=diabetes.target)), "--rounds", 5)
    assert report["accuracy"] is None
    assert 30 < report["rmse"] < 0.85 * diabetes.target.std()


def test_the_job_file_that_it_wrote_gives_the_same_run_with_odd_categories_and_an_early_stop(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"region": rng.choice(["NA", "EU", "2E1", "APAC", "no", ""], 300), "x": rng.normal(size=300)})
    words = write_split(tmp_path, frame.assign(y=1e6 * (frame["region"] == "NA") + rng.normal(0, 1e5, 300)))
    first = simulate(tmp_path / "first", *words, "--rounds", 60, "--set", "patience=2", "local_tensors=3.bias")
    assert first["inputs"]["one_hot"] == {"region": ["2e1", "apac", "eu", "na", "no"]}
    assert f"Filled: {(frame['region'] == '').sum()} empty" in first["output"]
    assert "but for local_tensors" in first["output"]
    assert len(first["rounds"]) == first["rounds"][-1]["validation"]["best_round"] + 2 < 60
    again = simulate(tmp_path / "again", *words, "--job", tmp_path / "first/job.yaml")
    assert again["rmse"] == pytest.approx(first["rmse"], rel=0.3)
    assert again["inputs"]["label_scale"] == first["inputs"]["label_scale"]


def test_logits_are_cut_at_zero():
    rows = torch.utils.data.TensorDataset(torch.tensor([[0.2], [-0.2]]), torch.tensor([1.0, 0]))
    assert score(torch.nn.Identity(), rows, "binary", torch.nn.BCEWithLogitsLoss())["accuracy"] == 1


def test_it_says_what_it_took_the_label_for_and_task_overrides_that(tmp_path):
    features = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (600, 2))).add_prefix("x")
    words = write_split(tmp_path, features.assign(y=features.sum(axis=1).round().astype(int)))
    guessed = simulate(tmp_path, *words, "--rounds", 1)
    assert re.search(r"Task: classification on the 2\d different .* --task regression", guessed["output"])
    told = simulate(tmp_path, *words, "--rounds", 8, "--task", "regression")
    assert "Task: regression" in told["output"]
    assert told["rmse"] < 1


def test_the_job_file_that_runs_on_flow_runs_here_too(tmp_path):
    data = [ROOT / f"examples/data/{name}.csv" for name in ("guest", "host_1", "host_2", "test")]
    report = simulate(tmp_path, "--job", ROOT / "conf/train.yaml", "--data", *data[:3], "--test", data[3])
    assert (report["parameters"], len(report["rounds"]), report["aggregator_args"]) == (193, 10, {"bits": 16})
    assert report["accuracy"] > 0.88


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "bist=8"], "did you mean 'bits'"),
        (["--set", "bits"], "KEY=VALUE"),
        (["--set", "top_percent=.nan"], "top_percent takes"),
        (["--scheme", "pailier"], "did you mean 'paillier'"),
        (["--scheme", "secure_aggregate"], "takes one of flashe"),
        (["--scheme", "ckks", "--set", "top_percent=10"], "batched ckks"),
        (["--example", "resnet"], "did you mean 'resnet20'"),
        (["--drop", "5@1"], "clients are 0 to 4"),
        (["--drop", "1"], "CLIENT@ROUND"),
        (["--bandwidth", "40MB"], "such as 500kbit"),
        (["--latency", "100"], "such as 100ms"),
        (["--data", "a.csv"], "two or more"),
        (["--data", "a.csv", "b.csv"], "cannot read a.csv"),
        (["--task", "regression"], "needs --data"),
        (["--test", "t.csv"], "needs --data"),
    ],
    ids=str,
)
def test_bad_arguments_are_refused_before_anything_starts(words, message, tmp_path):
    result = invoke(tmp_path / "out", *words)
    assert result.exit_code == 1
    assert message in result.output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("victim", "number", "cause"),
    [
        ("party", signal.SIGKILL, "was killed by SIGKILL"),
        pytest.param("group", signal.SIGINT, "Ctrl-C", marks=pytest.mark.extras),
        pytest.param("parent", signal.SIGKILL, "", marks=pytest.mark.extras),
    ],
)
def test_a_death_or_ctrl_c_is_named_and_leaves_no_process(victim, number, cause, tmp_path):
    command = [FLASHE, "simulate", "--rounds", "100000", "--clients", "2", "--out", tmp_path]
    with psutil.Popen(
        command,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    ) as run:
        try:
            next(line for line in run.stdout if line.startswith("round"))
            parties = run.children(recursive=True)
            os.killpg(run.pid, number) if victim == "group" else (
                parties[-1] if victim == "party" else run
            ).send_signal(number)
            output = run.communicate(timeout=60)[0]
        finally:
            if run.poll() is None:
                run.kill()
    assert run.returncode != 0
    assert cause in output
    assert "Traceback" not in output
    deadline = time.monotonic() + (10 if victim == "parent" else 0)
    while time.monotonic() < deadline and any(map(is_alive, parties)):
        time.sleep(0.1)
    assert len(parties) == 3
    assert not any(map(is_alive, parties))


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_pinned_identities_and_an_arbiter_at_a_hosts_party_on_real_fate(tmp_path, monkeypatch):
    keys = {party: Identity.create(tmp_path / f"{party}.key").public for party in ("9999", "10000", "10001")}
    (tmp_path / "site.yaml").write_text(json.dumps({"private_key": "{party_id}.key", "trusted_keys": keys}))
    monkeypatch.setenv("FLASHE_SITE", str(tmp_path / "site.yaml"))
    (tmp_path / "job.yaml").write_text((ROOT / "conf/train.yaml").read_text().replace('["9998"]', '["10000"]'))
    data = [ROOT / f"examples/data/{name}.csv" for name in ("guest", "host_1", "host_2")]
    report = simulate(tmp_path, "--job", tmp_path / "job.yaml", "--data", *data, "--rounds", 3)
    assert "evaluation" in (tmp_path / "job.yaml").read_text()  # the user's own, which is not overwritten
    assert (tmp_path / "simulated-job.yaml").exists()
    assert report["rounds"][-1]["loss"] < report["rounds"][0]["loss"]
    assert "identities are pinned" in (tmp_path / "logs/guest-9999.log").read_text()
    assert (tmp_path / "logs/arbiter-10000.log").exists()
