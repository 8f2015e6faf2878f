"""Accuracy against bytes, for choosing a format: whole jobs on real FATE, with uneven sites and Fashion-MNIST."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mean
from typing import Any

from federatedml.deploy.simulator import Simulation, Simulator
from federatedml.reports import Table, points
from federatedml.workloads.examples import Split, example

_FORMATS: dict[str, dict[str, int]] = {
    **{f"{bits} bits": {"bits": bits} for bits in (16, 8, 4)},
    "top 10%": {"top_percent": 10},
    "rank 7, 8 bits": {"rank": 7, "bits": 8},
    **{f"rank {rank}": {"rank": rank} for rank in (4, 2, 1)},
}


@dataclass(frozen=True)
class Trial:
    share: float  # of the 60,000 rows
    rounds: int
    seeds: int


TRIALS = {"mlp": Trial(0.1, 20, 3), "cnn": Trial(0.04, 20, 3)}


def compare_formats(clients: int) -> dict[str, Any]:
    return {model: {name: _runs(model, args, clients) for name, args in _FORMATS.items()} for model in TRIALS}


def table_of(figures: Mapping[str, Any]) -> Table:
    rows = [
        [model, name, f"{row['up']:.3f}", f"{row['down']:.3f}", " ".join(f"{one:.3f}" for one in row["accuracy"])]
        for model, formats in figures.items()
        for name, row in formats.items()
    ]
    columns = ["Model", "Format", "Bytes a parameter, up", "Down", "Accuracy, for each seed"]
    return Table("Accuracy against bytes", columns, rows)


def figure_of(figures: Mapping[str, Any]) -> bytes:
    panels = {
        model.upper(): {name: (row["up"] + row["down"], mean(row["accuracy"])) for name, row in formats.items()}
        for model, formats in figures.items()
    }
    return points(panels, "Bytes a parameter and round, both ways", "Held-out accuracy")


def _runs(model: str, args: Mapping[str, int], clients: int) -> dict[str, Any]:
    trial, reports = TRIALS[model], []
    for seed in range(trial.seeds):
        workload = example(model, None, Split(clients, non_iid=True, seed=seed))
        shards = [shard.take(slice(max(1, round(trial.share * len(shard))))) for shard in workload.shards]
        conf = {**workload.runner_conf, "training_args_conf": {"per_device_train_batch_size": 32}}
        with tempfile.TemporaryDirectory(prefix="flashe-") as out:
            job = replace(workload, shards=shards, runner_conf=conf), Path(out), "flashe", {**args, "recovery": False}
            reports.append(Simulator(Simulation(*job, trial.rounds, seed, rows_scored=0)).run())
    each = {way: mean(row[f"bytes_{way}"] for row in reports[0]["rounds"]) for way in ("up", "down")}
    return {
        "accuracy": [one["accuracy"] for one in reports],
        **{way: each[way] / reports[0]["parameters"] for way in each},
    }
