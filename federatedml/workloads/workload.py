"""A workload is a runner conf, one data set for each client, and held-out rows to score on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fate.ml.nn.dataset.base import Dataset

from federatedml.errors import DataError
from federatedml.kernel import Array
from federatedml.nn.conf import RunnerConf

Conf = dict[str, Any]


class Rows(torch.utils.data.Dataset[tuple[torch.Tensor, torch.Tensor]]):
    def __init__(
        self, inputs: Array, targets: Array, prepare: Callable[[torch.Tensor], torch.Tensor] | None = None
    ) -> None:
        self.inputs, self.targets, self._prepare = inputs, targets, prepare

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        row = torch.tensor(self.inputs[index])
        return self._prepare(row) if self._prepare else row, torch.tensor(self.targets[index])

    def take(self, indices: Array | slice) -> "Rows":
        return Rows(self.inputs[indices], self.targets[indices], self._prepare)


class RowsDataset(Dataset):  # type: ignore[misc]
    """`Rows`, with what FATE asks of a job's data set. A subclass's `load` sets them."""

    _rows: Rows
    recipe: Mapping[str, Any] = {}  # as `Workload.inputs`

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Any:
        return self._rows[index]

    def get_classes(self) -> Any:
        return None

    def get_sample_ids(self) -> Array:
        return np.arange(len(self)).astype(str)

    get_match_ids = get_sample_ids

    def get_sample_id_name(self) -> str:
        return "sample_id"

    def get_match_id_name(self) -> str:
        return "id"


def split_off_validation(rows: Any) -> tuple[Any, Any]:
    """A tenth of the rows of any data set, the same in every run, comes second."""
    order, held = np.random.default_rng(0).permutation(len(rows)).tolist(), len(rows) // 10
    return torch.utils.data.Subset(rows, order[held:]), torch.utils.data.Subset(rows, order[:held]) if held else None


def sample(rows: Any, limit: int | None, rng: np.random.Generator) -> Any:
    """At most `limit` rows of any data set."""
    if limit is None or limit >= len(rows):
        return rows
    return torch.utils.data.Subset(rows, rng.permutation(len(rows))[:limit].tolist())


@dataclass(frozen=True)
class Workload:
    name: str
    data: str  # what it is trained on, to be said beside every result
    runner_conf: Conf
    shards: Sequence[Any]
    test: Any  # a data set, or None
    rounds: int = 20
    round_seconds: float = 10  # ample for one round, as a rehearsal's timeout
    inputs: Conf = field(default_factory=dict)  # how to prepare a row for the trained model
    notes: Sequence[str] = ()  # what was made of the data
    dataset_conf: Conf | None = None  # by which a site on Flow would read its rows


def loaded_by_job(conf: Conf, train: Sequence[Path], test: Path | None) -> Workload:
    """A job with a `dataset_conf` reads each path with its own class."""
    load = RunnerConf.parse(conf).load_data
    data = ", ".join(path.name for path in train)
    shards, held_out = list(map(load, train)), None if test is None else load(test)
    inputs = shards[0].recipe if isinstance(shards[0], RowsDataset) else {}
    return Workload("your data", data, conf, shards, held_out, inputs=dict(inputs))


def item(module: str, name: str, **kwargs: Any) -> Conf:
    """How a runner conf names a class and its arguments."""
    return {"module_name": module, "item_name": name, "kwargs": kwargs}


def sequence(*items: Conf) -> Conf:
    return item("fate.components.components.nn.torch.base", "load_seq", seq_conf=dict(enumerate(items)))


def layers(inputs: int, hidden: int, outputs: int) -> list[Conf]:
    return [
        item("torch.nn", "Linear", in_features=inputs, out_features=hidden),
        item("torch.nn", "ReLU"),
        item("torch.nn", "Linear", in_features=hidden, out_features=outputs),
    ]


def mlp(inputs: int, hidden: int, outputs: int) -> Conf:
    return sequence(*layers(inputs, hidden, outputs))


def loss_for(task_type: str) -> Conf:
    return {
        "binary": item("torch.nn", "BCELoss"),
        "multi": item("torch.nn", "CrossEntropyLoss"),
        "causal_lm": item("torch.nn", "CrossEntropyLoss", ignore_index=0),
        "regression": item("torch.nn", "MSELoss"),
    }[task_type]


def adam_conf(model: Conf, rate: float, batch_size: int, task_type: str = "multi") -> Conf:
    return {
        "task_type": task_type,
        "model_conf": model,
        "optimizer_conf": item("torch.optim", "Adam", lr=rate),
        "loss_conf": loss_for(task_type),
        "training_args_conf": {"per_device_train_batch_size": batch_size},
    }


def deal(rows: Rows, clients: int, rng: np.random.Generator, non_iid: bool = False) -> list[Rows]:
    """Equal random shares, or each class in shares drawn from Dirichlet(0.5)."""
    if len(rows) < clients:
        raise DataError(f"{len(rows)} rows cannot be dealt to {clients} clients")
    order = rng.permutation(len(rows))
    owners = np.arange(len(rows)) % clients
    if non_iid:
        labels = rows.targets[order]
        for label in np.unique(labels):
            places = clients + np.flatnonzero(labels[clients:] == label)  # everyone keeps a first row
            owners[places] = rng.choice(clients, len(places), p=rng.dirichlet([0.5] * clients))
    return [rows.take(order[owners == client]) for client in range(clients)]
