"""From sites' CSV files to scores for new rows, against scikit-learn and plain torch."""

import csv
import json
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from click.testing import CliRunner
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from federatedml.cli._main import main
from tests.cli.test_simulate import ROOT, invoke, simulate
from tests.release.files import unpack
from tests.workloads.credit import NUMBERS, customers, write_sites
from tests.workloads.test_tabular import CLEAN, OTHER, SPELLINGS


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    torch.set_num_threads(1)  # a process whose thread pool has run cannot safely fork


def attempt(model, data, folder, *words):
    if isinstance(data, pd.DataFrame):
        data = data.to_csv(index=False)
    (folder / "new.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    words = "predict", model, "--data", folder / "new.csv", "--out", folder / "scores.csv", *words
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def predict(model, data, folder, *words):
    assert (result := attempt(model, data, folder, *words)).exit_code == 0, result.output
    return pd.read_csv(folder / "scores.csv", dtype={"id": str}, keep_default_na=False)


@pytest.fixture(scope="module")
def logistic(tmp_path_factory):
    *sites, test = write_sites(folder := tmp_path_factory.mktemp("logistic"))
    return folder, simulate(folder, "--data", *sites, "--test", test, "--model", "logistic")


def dummies(frame):
    return pd.get_dummies(frame[[*NUMBERS, "region"]], prefix_sep="=").rename(columns=str.lower).astype(float)


def test_the_logistic_model_is_scikit_learns_on_the_pooled_rows(logistic, tmp_path):
    pooled, new = pd.concat(map(pd.read_csv, sorted(logistic[0].glob("client_*.csv")))), customers(2000, 0)
    theirs = make_pipeline(StandardScaler(), LogisticRegression()).fit(dummies(pooled), pooled["y"])
    ours = predict(logistic[0], new.drop(columns="y"), tmp_path)
    assert list(ours) == ["id", "prediction", "probability"]
    assert np.abs(ours["probability"] - theirs.predict_proba(dummies(new))[:, 1]).mean() < 0.02
    assert (ours["prediction"] == (ours["probability"] > 0.5)).all()


def test_the_coefficients_give_the_scores_from_the_columns_as_they_are(logistic, tmp_path):
    [(name, found)], new = logistic[1]["coefficients"].items(), customers(50, 0)
    by_hand = expit(found["intercept"] + dummies(new) @ pd.Series(found["columns"]))
    np.testing.assert_allclose(predict(logistic[0], new, tmp_path)["probability"], by_hand, atol=1e-5)
    assert name == "1"
    assert "<td>region=west</td>" in (logistic[0] / "report.html").read_text()


def test_two_classes_are_binary_and_get_auc_and_ks(logistic, tmp_path):
    (folder, report), test = logistic, pd.read_csv(logistic[0] / "test.csv")
    scores = predict(folder, test, tmp_path)["probability"]
    false, true, _ = roc_curve(test["y"], scores)
    assert (report["auc"], report["ks"]) == pytest.approx((roc_auc_score(test["y"], scores), max(true - false)), 1e-5)
    assert f"auc {report['auc']:.4f}  ks {report['ks']:.4f}" in report["output"]
    assert "ROC curve" in (folder / "report.html").read_text()
    assert "task_type: binary" in (folder / "job.yaml").read_text()


def test_a_job_file_can_keep_the_model_with_the_best_auc_over_all_sites(tmp_path):
    job = yaml.safe_load((ROOT / "conf/logistic.yaml").read_text())
    best = {"max_steps": 30, "load_best_model_at_end": True, "metric_for_best_model": "auc"}
    job["dag"]["tasks"]["nn"]["parameters"]["runner_conf"]["training_args_conf"] |= best
    job["dag"]["tasks"]["nn"]["inputs"]["data"]["validate_data"] = {}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    sites = [ROOT / f"examples/data/{name}.csv" for name in ("guest", "host_1")]
    report = simulate(tmp_path, "--job", tmp_path / "job.yaml", "--data", *sites)
    assert report["validation"]["auc"] == max(row["validation"]["auc"] for row in report["rounds"])
    assert "all sites' auc" in report["output"]
    assert "ROC curve" in (tmp_path / "report.html").read_text()
    assert list(report["coefficients"]["1"]["columns"]) == [f"x{index}" for index in range(10)]
    test = pd.read_csv(ROOT / "examples/data/test.csv")
    assert roc_auc_score(test["y"], predict(tmp_path, test.iloc[:, ::-1], tmp_path)["probability"]) > 0.95


def test_columns_are_found_by_name(logistic, tmp_path):
    new = customers(50, 0)
    shuffled = new.iloc[:, ::-1].rename(columns=str.upper).assign(Note="a, b", Y="")
    pd.testing.assert_frame_equal(predict(logistic[0], shuffled, tmp_path), predict(logistic[0], new, tmp_path))


IDS = ["007", "1e5", "NA", "", "7", "7", "12345678901234567890123", "-5", "+4412", "1.50", 'a "b", c', "e\u0301 "]
FORMULAS = ["=1+1", "@SUM(A1)", "+A1", "-2+3", '=HYPERLINK("x","y")']


@pytest.mark.parametrize("ending", ["", "# exported today\n"], ids=["parsed at once", "cell by cell"])
@pytest.mark.parametrize("ids", [IDS + FORMULAS, ["007", "08", "9"]], ids=["of all kinds", "digits"])
def test_ids_stay_as_they_were_written_and_none_is_a_formula(ids, ending, logistic, tmp_path):
    new = customers(len(ids), 0).assign(id=ids).rename(columns={"id": "Customer No"})
    predict(logistic[0], new.to_csv(index=False) + ending, tmp_path, "--id", "customer no")
    with (tmp_path / "scores.csv").open(encoding="utf-8", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == ["'" + one if one in FORMULAS else one for one in ids]


def test_an_empty_cell_gets_the_mean_and_rows_with_no_ids_are_numbered(logistic, tmp_path):
    new, inputs = customers(3, 0).drop(columns="id"), logistic[1]["inputs"]
    result = attempt(logistic[0], new.assign(age=[None, "NA", ""]), tmp_path)
    assert "Filled: 3 empty cells" in result.output
    assert "numbered from 0" in result.output
    scores = pd.read_csv(tmp_path / "scores.csv", dtype={"id": str})
    pd.testing.assert_frame_equal(scores, predict(logistic[0], new.assign(age=inputs["mean"][0]), tmp_path))
    assert list(scores["id"]) == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("change", "words", "reason"),
    [
        (lambda new: new.drop(columns="debt"), (), "has no column 'debt'"),
        (lambda new: new.drop(columns="age"), (), "with the column 'age'"),
        (lambda new: new.assign(region=["West", "East"]), (), "row 3, column 'region': 'East' is in no client's file"),
        (lambda new: new.assign(debt=[1, "high"]), (), "row 3, column 'debt': 'high' is not a number"),
        (lambda new: new.assign(debt=[1, 1e300], age=[1, 1e300]), (), "'0000001' gets no finite score"),
        (lambda new: new[:0], (), "no rows"),
        (lambda new: new, ("--id", "customer"), "has no column 'customer'"),
    ],
)
def test_bad_rows_get_their_cause_and_leave_earlier_scores_alone(change, words, reason, logistic, tmp_path):
    (tmp_path / "scores.csv").write_text("earlier")
    result = attempt(logistic[0], change(customers(2, 0)), tmp_path, *words)
    assert (result.exit_code, (tmp_path / "scores.csv").read_text()) == (1, "earlier")
    assert reason in result.output


def test_a_bad_model_or_output_gets_its_cause(logistic, tmp_path):
    new, model = customers(2, 0), shutil.copytree(logistic[0], tmp_path / "model")
    assert "would be lost" in attempt(model, new, tmp_path, "--out", tmp_path / "new.csv").output
    assert "there is no model" in attempt(tmp_path / "nowhere", new, tmp_path).output
    assert "neither a model's folder nor" in attempt(model / "report.html", new, tmp_path).output
    assert "holds no pytorch_model.bin" in attempt(model / "logs", new, tmp_path).output
    torch.save({"other": torch.ones(1)}, model / "pytorch_model.bin")
    assert "is not of the model that its job describes" in attempt(model, new, tmp_path).output
    torch.save({"code": print}, model / "pytorch_model.bin")
    assert "holds more than tensors" in attempt(model, new, tmp_path).output


@pytest.fixture(scope="module")
def three_classes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    for name, text in {"a.csv": CLEAN, "b.csv": OTHER}.items():
        (folder / name).write_text(text, encoding="utf-8")
    simulate(folder, "--data", folder / "a.csv", folder / "b.csv", "--rounds", 9)
    return folder


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_it_reads_every_form_of_file_that_the_simulator_does(spelling, three_classes, tmp_path):
    wanted, found = (predict(three_classes, one, tmp_path) for one in (CLEAN, SPELLINGS[spelling]))
    assert list(found["prediction"][1:]) == ["nein", "später"]
    assert list(found["probability"]) == list(wanted["probability"])
    assert list(found["id"]) == list("012" if spelling == "no id" else "123")


def test_a_regression_is_in_the_labels_units_and_cannot_be_logistic(tmp_path):
    *sites, test = write_sites(tmp_path, (600, 600))
    words = "--data", *sites, "--test", test, "--label", "income"
    assert "--model logistic is for classes" in invoke(tmp_path, *words, "--model", "logistic").output
    report, new = simulate(tmp_path, *words, "--rounds", 2), pd.read_csv(test)
    scores = predict(tmp_path, new.drop(columns="income"), tmp_path)
    assert list(scores) == ["id", "prediction"]
    assert ((scores["prediction"] - new["income"]) ** 2).mean() ** 0.5 == pytest.approx(report["rmse"], rel=1e-5)


def released_mlp(folder, mean, deviation, first):
    state, frame = torch.load(folder / "pytorch_model.bin"), pd.read_csv(folder / "test.csv")
    inputs = pd.get_dummies(frame["ward"]).join(frame[["x0", "x1", "x2", "x3"]]).to_numpy(float)
    hidden = ((torch.tensor(inputs) - mean(state)) / deviation(state)).nan_to_num().float()
    hidden = (hidden @ state[f"{first}.weight"].T + state[f"{first}.bias"]).relu()
    return frame, (hidden @ state[f"{first + 2}.weight"].T + state[f"{first + 2}.bias"]).softmax(1)[:, 1]


def test_the_simulators_model_of_release_7ec83be(tmp_path):
    folder = unpack("simulated", tmp_path)
    frame, wanted = released_mlp(folder, lambda state: state["0.mean"], lambda state: state["0.deviation"], 1)
    np.testing.assert_allclose(predict(folder, frame.drop(columns="y"), tmp_path)["probability"], wanted, atol=1e-6)


def test_the_simulators_model_of_release_0b282c4(tmp_path):
    folder = unpack("first_simulated", tmp_path)
    inputs = json.loads((folder / "report.json").read_text())["inputs"]
    frame, wanted = released_mlp(
        folder, lambda _: torch.tensor(inputs["mean"]), lambda _: torch.tensor(inputs["scale"]), 0
    )
    np.testing.assert_allclose(predict(folder, frame.drop(columns="y"), tmp_path)["probability"], wanted, atol=1e-6)


def test_flows_archive_of_a_model_without_its_columns_names_takes_them_in_order(tmp_path):
    """As a release saved one that it trained on an uploaded table."""
    job = yaml.safe_load((unpack("shipped", tmp_path) / "conf/train.yaml").read_text())
    (tmp_path / "model_directory.meta.yaml").write_text(
        yaml.safe_dump({"metadata": job["dag"]["tasks"]["nn"]["parameters"]})
    )
    model = torch.nn.Sequential(torch.nn.Linear(10, 16), torch.nn.ReLU(), torch.nn.Linear(16, 1), torch.nn.Sigmoid())
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    with tarfile.open(tmp_path / "output_model", "w") as archive:
        archive.add(tmp_path / "pytorch_model.bin", "pytorch_model.bin")
        archive.add(tmp_path / "model_directory.meta.yaml", "../model_directory.meta.yaml")
        archive.add(tmp_path / "model_directory.meta.yaml", "checkpoint-6/pytorch_model.bin")
    test = pd.read_csv(ROOT / "examples/data/test.csv")
    assert "so it gets x0, x1, x2" in attempt(tmp_path / "output_model", test, tmp_path).output
    wanted = model(torch.tensor(test.iloc[:, 2:].to_numpy()).float()).detach().flatten()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "scores.csv")["probability"], wanted, atol=1e-6)
    assert (
        "does not take the 9 features" in attempt(tmp_path / "output_model", test.drop(columns="x3"), tmp_path).output
    )
