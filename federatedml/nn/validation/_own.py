"""A user's own metrics, as `fed_args` has them. docs/training.md shows one."""

import re
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import torch
from fate.components.components.nn.nn_runner import loader_load_from_conf

from federatedml.errors import ConfigError
from federatedml.framework.client import MOST_OWN_SUMS, OwnMetric
from federatedml.framework.job import METRICS, MOST_OWN_METRICS
from federatedml.kernel import Array

_TAKEN = (*METRICS, "rows", "round", "index", "best_round")  # in Board's table


class Metric(OwnMetric, Protocol):
    def sums(self, outputs: Any, labels: Any) -> Any:
        """Numbers for one batch, which are added up over all batches and sites."""


def metric_names(metrics: object) -> tuple[str, ...]:
    if not isinstance(metrics, Mapping) or len(metrics) > MOST_OWN_METRICS:
        raise ConfigError(f"metrics takes a mapping from up to {MOST_OWN_METRICS} names to metrics")
    for name in metrics:
        if name in _TAKEN or not re.fullmatch(r"(?!eval_)[A-Za-z]\w{0,39}", str(name), re.ASCII):
            raise ConfigError(f"metrics cannot have the name {name!r}: use a word that is none of {', '.join(_TAKEN)}")
    return tuple(sorted(metrics))


def load_metrics(metrics: Mapping[str, Any]) -> dict[str, Metric]:
    """Each is an object, or names a class as a job's other confs do."""
    loaded = {name: loader_load_from_conf(one) if isinstance(one, dict) else one for name, one in metrics.items()}
    for name, metric in loaded.items():
        has_methods = all(callable(getattr(metric, method, None)) for method in ("sums", "score"))
        if not has_methods or not isinstance(getattr(metric, "greater_is_better", None), bool):
            raise ConfigError(f"the metric {name} needs sums(outputs, labels), score(totals) and greater_is_better")
    return loaded


def sums_of(name: str, metric: Metric, outputs: Any, labels: Any, so_far: Array | None) -> Array:
    """With this batch's added."""
    found = metric.sums(outputs, labels)
    parts = found if isinstance(found, list | tuple) else [found]
    sums = np.concatenate([np.zeros(0), *(torch.as_tensor(one, dtype=torch.float64).cpu().ravel() for one in parts)])
    if not 0 < len(sums) <= MOST_OWN_SUMS or (so_far is not None and len(sums) != len(so_far)):
        raise ConfigError(f"the metric {name} must give as many sums for every batch, from 1 to {MOST_OWN_SUMS}")
    return sums if so_far is None else so_far + sums
