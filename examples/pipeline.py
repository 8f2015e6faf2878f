"""A stock fate_client pipeline (Reader, HomoNN, Evaluation), made secure by one call.

It needs a running Flow: `flashe flow up`.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from fate_client.pipeline import FateFlowPipeline
from fate_client.pipeline.components.fate import Evaluation, Reader
from fate_client.pipeline.components.fate.homo_nn import HomoNN, get_config_of_default_runner
from fate_client.pipeline.components.fate.nn.algo_params import FedAVGArguments, TrainingArguments
from fate_client.pipeline.components.fate.nn.torch import nn, optim
from fate_client.pipeline.components.fate.nn.torch.base import Sequential
from fate_client.pipeline.conf.env_config import FlowConfig
from sklearn import datasets
from sklearn.preprocessing import scale


def secure(runner_conf: dict[str, Any], aggregator: str = "flashe", **aggregator_args: Any) -> dict[str, Any]:
    """HomoNN's arguments for a stock runner conf under encryption. Copy this into your own script."""
    fed_args = {
        **(runner_conf.get("fed_args_conf") or {}),
        "aggregator": aggregator,
        "aggregator_args": aggregator_args,
    }
    return {
        "runner_module": "federatedml.nn.runner",
        "runner_class": "SecureRunner",
        "source": "workspace",
        "runner_conf": {**runner_conf, "fed_args_conf": fed_args},
    }


# For each task: its data, the model's last layers, its loss and its metric.
TASKS = {
    "binary": (datasets.load_breast_cancer, [nn.Linear(16, 1), nn.Sigmoid()], nn.BCELoss(), "auc"),
    "multi": (datasets.load_wine, [nn.Linear(16, 3)], nn.CrossEntropyLoss(), "multi_accuracy"),
    "regression": (datasets.load_diabetes, [nn.Linear(16, 1)], nn.MSELoss(), "rmse"),
}


def upload(task: str) -> int:
    """Give the guest and the host half of a scikit-learn data set each. Returns the number of features."""
    features, labels = TASKS[task][0](return_X_y=True)
    frame = pd.DataFrame(scale(features)).add_prefix("x").assign(y=scale(labels) if task == "regression" else labels)
    meta = {"match_id_name": "id", "label_name": "y", "label_type": "float32" if task == "regression" else "int32"}
    uploader = FateFlowPipeline().set_parties(local="0").set_site_role("local").set_site_party_id("0")
    with tempfile.TemporaryDirectory() as folder:
        for half, role in enumerate(("guest", "host")):
            path = Path(folder, f"{role}.csv")
            frame[half::2].to_csv(path, index_label="id")
            uploader.transform_local_file_to_dataframe(str(path), True, "flashe", f"{task}_{role}", meta, partitions=1)
    return int(features.shape[1])


def train(task: str, scheme: str) -> None:
    _, head, loss, metric = TASKS[task]
    conf = get_config_of_default_runner(
        model=Sequential(nn.Linear(upload(task), 16), nn.ReLU(), *head),
        loss=loss,
        optimizer=optim.Adam(lr=0.01),
        training_args=TrainingArguments(num_train_epochs=10, per_device_train_batch_size=16),
        fed_args=FedAVGArguments(),
        task_type=task,
    )
    pipeline = FateFlowPipeline().set_parties(guest="9999", host="10000", arbiter="9998")
    pipeline.conf.set("computing_partitions", 1)
    pipeline.conf.set("task", {"engine_run": {"cores": 1}})

    reader = Reader("reader", runtime_parties={"guest": "9999", "host": "10000"})
    reader.guest.task_parameters(namespace="flashe", name=f"{task}_guest")
    reader.hosts[0].task_parameters(namespace="flashe", name=f"{task}_host")
    # Stock FATE has `runner_conf=conf` here.
    homo_nn = HomoNN("nn", train_data=reader.outputs["output_data"], **secure(conf, scheme, bits=16))
    scores = homo_nn.outputs["train_output_data"]
    column = "predict_result" if task == "multi" else "predict_score"
    evaluation = Evaluation(
        "evaluation", {"guest": "9999"}, metrics=[metric], predict_column_name=column, input_datas=[scores]
    )

    pipeline.add_tasks([reader, homo_nn, evaluation]).compile().fit()
    [result] = pipeline.get_task_info("evaluation").get_output_metric()[0]["data"]["nn"]["train_set"]
    print(f"\n{result['metric']}: {result['val']:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", nargs="?", choices=TASKS, default="binary")
    parser.add_argument("--scheme", default="flashe")
    parser.add_argument("--port", type=int, default=FlowConfig.PORT, help="Flow's port")
    options = parser.parse_args()
    FlowConfig.PORT = options.port
    train(options.task, options.scheme)
