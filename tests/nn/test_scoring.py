"""What the runner gives Flow as predictions, on FATE's own frames."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from fate.arch.dataframe import PandasReader

from federatedml import DataError, FormatError
from federatedml.tables import load_columns
from federatedml.workloads.workload import item, sequence
from tests.nn.real import run, start_runner
from tests.release.files import unpack
from tests.workloads.credit import customers

pytestmark = pytest.mark.extras


def uploaded(ctx, frame):
    frame = frame.assign(sample_id=np.arange(len(frame)).astype(str))
    return PandasReader("sample_id", match_id_name="id", label_name="y" if "y" in frame else None).to_frame(ctx, frame)


def in_order(predictions):
    frame = predictions.as_pd_df()
    return frame.iloc[frame["sample_id"].astype(int).argsort()].reset_index(drop=True)


def alone(logs, main):
    return run(logs, lambda ctx, number, emit: None if number else main(ctx), 2, lambda ctx: None)[0]


def test_a_job_file_of_the_release_gives_the_probability_of_class_1_and_the_rows_own_ids(tmp_path):
    folder = unpack("simulated", tmp_path)
    conf = yaml.safe_load((folder / "job.yaml").read_text())["dag"]["tasks"]["nn"]["parameters"]["runner_conf"]
    test = pd.read_csv(folder / "test.csv").assign(id=lambda frame: "00" + frame["id"].astype(str))
    test.iloc[:, ::-1].to_csv(folder / "labelled.csv", index=False)
    test.drop(columns="y").to_csv(folder / "new.csv", index=False)

    def main(ctx):
        paths = [str(folder / name) for name in ("labelled.csv", "new.csv")]
        return [in_order(start_runner(ctx, conf).predict(path, str(folder))) for path in paths]

    (labelled, new), state = alone(tmp_path, main), torch.load(folder / "pytorch_model.bin")
    inputs = torch.tensor(pd.get_dummies(test["ward"]).join(test[["x0", "x1", "x2", "x3"]]).to_numpy(float))
    hidden = ((inputs - state["0.mean"]) / state["0.deviation"]).nan_to_num().float() @ state["1.weight"].T
    wanted = ((hidden + state["1.bias"]).relu() @ state["3.weight"].T + state["3.bias"]).softmax(1)[:, 1]
    for frame in (labelled, new):
        np.testing.assert_allclose(frame["predict_score"].astype(float), wanted, atol=1e-6)
        assert list(frame["id"]) == list(test["id"])
    assert list(labelled["label"]) == list(test["y"])
    assert "label" not in new


def linear(outputs, task, loss, **more):
    model = sequence(item("torch.nn", "Linear", in_features=3, out_features=outputs))
    conf = {"model_conf": model, "loss_conf": item("torch.nn", loss), "training_args_conf": {"num_train_epochs": 1}}
    return {**conf, "task_type": task, "local_mode": True, **more}


def test_a_regression_is_in_the_labels_units(tmp_path):
    recipe = {"columns": ["x0", "x1", "x2"], "one_hot": {}, "label_mean": 6e4, "label_scale": 2e4}
    reading = item(
        "federatedml.workloads",
        "CsvDataset",
        label="income",
        task="regression",
        encoding=None,
        fills_gaps=False,
        **recipe,
    )
    (rows := customers(20, 0)).to_csv(path := tmp_path / "rows.csv", index=False)

    def main(ctx):
        (runner := start_runner(ctx, linear(1, "regression", "MSELoss", dataset_conf=reading))).train(str(path))
        scaled = runner.trainer.model(torch.tensor(rows[recipe["columns"]].to_numpy()).float()).detach().numpy()
        return in_order(runner.predict(str(path))), scaled

    frame, scaled = alone(tmp_path, main)
    np.testing.assert_allclose(frame["predict_result"].astype(float), 6e4 + 2e4 * scaled[:, 0], rtol=1e-6)
    np.testing.assert_allclose(frame["label"].astype(float), rows["income"], rtol=1e-6)


def test_an_uploaded_table_is_scored_by_column_name_with_a_label_or_without(tmp_path):
    rows, conf = customers(20, 0)[["id", "y", "x0", "x1", "x10"]], linear(2, "multi", "CrossEntropyLoss")

    def main(ctx):
        (runner := start_runner(ctx, conf)).train(uploaded(ctx, rows), output_dir="model")
        with pytest.raises(DataError, match="no column 'x1', which the model was trained on"):
            start_runner(ctx, conf).predict(uploaded(ctx, rows.rename(columns={"x1": "x2"})), "model")
        others = rows.iloc[:, ::-1], rows[["x10", "id", "x0", "x1"]].assign(x2=1.0)
        found = [start_runner(ctx, conf).predict(uploaded(ctx, one), "model") for one in others]
        return list(map(in_order, [runner.predict(uploaded(ctx, rows)), *found]))

    trained, *others = alone(tmp_path, main)
    for frame in others:
        np.testing.assert_allclose(*(one["predict_score"].astype(float) for one in (frame, trained)), atol=1e-6)
        assert list(frame["id"]) == list(rows["id"])
    assert "FATE's auc and ks on it are wrong" in (tmp_path / "guest-9999.log").read_text()


@pytest.mark.parametrize(("text", "reason"), [('{"version": 2}', "takes a later release"), ("[", "is damaged")])
def test_saved_columns_that_cannot_be_read_are_an_error(text, reason, tmp_path):
    (tmp_path / "flashe_columns.json").write_text(text)
    with pytest.raises(FormatError, match=reason):
        load_columns(tmp_path)
