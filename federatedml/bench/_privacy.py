"""What distributed noise is worth: ten sites on real FATE beside one curator with Opacus, on Fashion-MNIST.

The model and its settings are those of Tramer and Boneh (arXiv:2011.11660), who report 86.0% after 40 epochs.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from federatedml.checks import library
from federatedml.deploy.simulator import Simulation, Simulator
from federatedml.nn.conf import RunnerConf
from federatedml.workloads.examples import Split, example
from federatedml.workloads.held_out import score
from federatedml.workloads.workload import Workload, item, sequence

BUDGET = {"epsilon": 3, "delta": 1e-5, "clip": 0.1}
_BATCH, STEPS = 2048, 1172  # 40 epochs of 60,000 rows
# The keys are part of the benchmark's JSON.
TRAININGS = {
    "shared noise": "Sites on real FATE, distributed noise",
    "whole noise at each site": "Sites on real FATE, local noise",
    "one curator, with Opacus": "One curator, with Opacus",
}


def compare_noise(clients: int) -> dict[str, float]:
    workload = example("mlp", None, Split(clients))
    conf = {
        **workload.runner_conf,
        "model_conf": small_cnn(),
        "optimizer_conf": item("torch.optim", "SGD", lr=4, momentum=0.9),
        "training_args_conf": {"per_device_train_batch_size": round(_BATCH / clients), "max_grad_norm": 0},
    }
    workload, accuracies = replace(workload, runner_conf=conf), {}
    for name, args in {"shared noise": {}, "whole noise at each site": {"pairwise": False}}.items():
        with tempfile.TemporaryDirectory(prefix="flashe-") as out:
            job = workload, Path(out), "flashe", {"privacy": BUDGET, "recovery": False, **args}
            accuracies[name] = Simulator(Simulation(*job, STEPS, rows_scored=0, every_step=True)).run()["accuracy"]
    return {**accuracies, "one curator, with Opacus": _centrally(workload)}


def small_cnn() -> Any:
    def layer(name: str, **arguments: int) -> Any:
        return item("torch.nn", name, **arguments)

    squeeze = layer("Tanh"), layer("MaxPool2d", kernel_size=2, stride=1)
    return sequence(
        *(layer("Conv2d", in_channels=1, out_channels=16, kernel_size=8, stride=2, padding=2), *squeeze),
        *(layer("Conv2d", in_channels=16, out_channels=32, kernel_size=4, stride=2), *squeeze),
        *(layer("Flatten"), layer("Linear", in_features=512, out_features=32), layer("Tanh")),
        layer("Linear", in_features=32, out_features=10),
    )


def _centrally(workload: Workload) -> float:
    opacus, conf = library("opacus", "privacy", "pip install opacus==1.5.3"), RunnerConf.parse(workload.runner_conf)
    torch.manual_seed(0)
    model, rows = conf.new_model(), torch.utils.data.ConcatDataset[Any](workload.shards)
    rate, target = _BATCH / len(rows), {"target_epsilon": BUDGET["epsilon"], "target_delta": BUDGET["delta"]}
    noise = opacus.accountants.utils.get_noise_multiplier(**target, sample_rate=rate, steps=STEPS, accountant="prv")
    wrapped = opacus.GradSampleModule(model)
    optimizer = opacus.optimizers.DPOptimizer(
        conf.new_optimizer(model), noise_multiplier=noise, max_grad_norm=BUDGET["clip"], expected_batch_size=_BATCH
    )
    for _ in range(STEPS):
        drawn = (torch.rand(len(rows)) < rate).nonzero().flatten().tolist()
        inputs, labels = torch.utils.data.default_collate([rows[index] for index in drawn])
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(wrapped(inputs), labels).backward()
        optimizer.step()
    return score(model, workload.test, "multi")["accuracy"] or 0.0
