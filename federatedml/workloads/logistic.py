"""Logistic regression: a job that trains one, and its coefficients in the columns' own units."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from federatedml.nn import Standardize
from federatedml.workloads.workload import Conf, item, loss_for

_ROUNDS, _STEPS_A_ROUND = 60, 5


def logistic_conf(model: Conf, task_type: str, rows: int) -> Conf:
    """Every site takes as many steps, and few between two rounds. So all descend the pooled loss, however they differ.

    The penalty is scikit-learn's default, on standardized features. It is rounded, since the arbiter sees the job.
    """
    return {
        "task_type": task_type,
        "model_conf": model,
        "optimizer_conf": item("torch.optim", "SGD", lr=0.5, momentum=0.9, weight_decay=float(f"{1 / rows:.0e}")),
        "loss_conf": loss_for(task_type),
        "training_args_conf": {
            "per_device_train_batch_size": 256,
            "max_steps": _ROUNDS * _STEPS_A_ROUND,
            "lr_scheduler_type": "linear",
        },
        "fed_args_conf": {"aggregate_strategy": "steps", "aggregate_freq": _STEPS_A_ROUND},
    }


@torch.no_grad()
def coefficients(model: nn.Module, features: Sequence[str], classes: Sequence[Any]) -> Conf | None:
    """For each class that has an output, if the model is one linear layer behind any `Standardize`."""
    layers: list[Any] = list(model) if isinstance(model, nn.Sequential) else [model]
    layers = layers[:-1] if isinstance(layers[-1], nn.Sigmoid | nn.LogSoftmax) else layers
    *scaling, linear = layers or [None]
    if (
        type(linear) is not nn.Linear
        or linear.in_features != len(features)
        or list(map(type, scaling)) not in ([], [Standardize])
    ):
        return None
    weights = linear.weight.double()
    intercepts = weights.new_zeros(len(weights)) if linear.bias is None else linear.bias.double()
    for layer in scaling:
        weights = weights / layer.deviation
        intercepts = intercepts - weights @ layer.mean
    names = list(classes or range(max(2, len(weights))))[-len(weights) :]
    return {
        str(name): {"intercept": intercept, "columns": dict(zip(features, row, strict=True))}
        for name, intercept, row in zip(names, intercepts.tolist(), weights.tolist(), strict=True)
    }
