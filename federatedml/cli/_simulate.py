"""`flashe simulate`: its arguments, and the workload that they describe."""

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from federatedml.errors import ConfigError

if TYPE_CHECKING:
    from federatedml.deploy.job import Task
    from federatedml.workloads.workload import Workload

_PATH = click.Path(path_type=Path)
_COUNT = click.IntRange(min=1)
_TASKS = ("classification", "regression")
_MODELS = ("mlp", "logistic")
_TAKE_MANY = ("--data", "--set", "--drop")


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Reads `--data A B` as `--data A --data B`."""
        spread: list[str] = []
        for word in args:
            if not word.startswith("-") and len(spread) > 1 and spread[-2] in _TAKE_MANY:
                spread.append(spread[-2])
            spread.append(word)
        return super().parse_args(ctx, spread)


@click.command(cls=_Command)
@click.option("--example", metavar="NAME", help="digits (the default), mlp, cnn, resnet20 or gru.")
@click.option("--scheme", metavar="NAME", help="flashe (the default), paillier, fv, ckks or plain.")
@click.option("--clients", type=click.IntRange(2, 1024), help="Default: 5 for digits, 10 for the others.")
@click.option("--rounds", type=_COUNT, help="Default: 20, 60 for logistic, or the job's own.")
@click.option("--every-step", is_flag=True, help="A round follows each step, as distributed noise needs.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), help="Seeds the split and the training, never a key.")
@click.option("--set", "pairs", multiple=True, metavar="KEY=VALUE ...", help="Keys of aggregator_args, such as bits=8.")
@click.option("--out", type=_PATH, metavar="DIR", help="For the report and the model. Default: a new folder in runs/.")
@click.option("--data", type=_PATH, multiple=True, metavar="A.csv B.csv ...", help="Your own files, one a client.")
@click.option("--test", type=_PATH, metavar="T.csv", help="Held-out rows for --data.")
@click.option("--label", default="y", show_default=True, metavar="COLUMN", help="The column of --data to predict.")
@click.option("--id", metavar="COLUMN", help="A column of ids, which is no feature, beside id, sid and sample_id.")
@click.option("--task", type=click.Choice(_TASKS), help="What the label is. Default: judged by its values.")
@click.option("--model", type=click.Choice(_MODELS), help="What to train on --data. Default: mlp.")
@click.option("--encoding", metavar="NAME", help="The code page of files that are not Unicode. Default: cp1252.")
@click.option("--job", type=_PATH, metavar="JOB.yaml", help="Run this Flow job's runner conf on --data.")
@click.option("--data-dir", type=_PATH, metavar="DIR", help="An example's data: CIFAR-10, FEMNIST, IDX or Shakespeare.")
@click.option("--samples", type=_COUNT, metavar="N", help="At most N rows a client.")
@click.option("--non-iid", is_flag=True, help="Deal an example's classes unevenly, by Dirichlet(0.5).")
@click.option(
    "--drop", multiple=True, metavar="CLIENT@ROUND ...", help="That client (from 0) misses that round (from 1)."
)
@click.option("--bandwidth", metavar="RATE", help="Emulate a link of this rate for each client, such as 40Mbit.")
@click.option("--latency", metavar="TIME", help="Emulate a round trip of this long to the arbiter, such as 100ms.")
def simulate(**options: Any) -> None:
    """Train on real FATE on this machine, with one process for each party."""
    from federatedml.cli._display import show_run
    from federatedml.deploy.links import parse_latency, parse_rate

    args, drops = dict(map(_pair, options["pairs"])), list(map(_drop, options["drop"]))
    bandwidth = parse_rate(options["bandwidth"]) if options["bandwidth"] else None
    latency = parse_latency(options["latency"]) if options["latency"] else None
    _refuse_mixed(options)
    click.echo("Loading FATE and torch...", err=True)
    task = _task(options)

    from federatedml.deploy.simulator import Simulation, Simulator

    workload = _workload(options, task, is_private=bool(args.get("privacy")))
    out = options["out"] or Path("runs", time.strftime("%Y%m%d-%H%M%S"))
    parties = task.parties if task and len(task.parties.clients) == len(workload.shards) else None
    choices = options["scheme"], args, options["rounds"], options["seed"], drops, bandwidth, latency
    show_run(Simulator(Simulation(workload, out, *choices, parties=parties, every_step=options["every_step"])))


def _pair(text: str) -> tuple[str, Any]:
    from yaml import YAMLError

    from federatedml.documents import parse_yaml

    key, equals, value = text.partition("=")
    try:
        if equals:
            return key.strip(), parse_yaml(value, "--set")
    except (YAMLError, ValueError):
        pass
    raise ConfigError(f"--set takes KEY=VALUE, such as bits=8, not {text!r}")


def _drop(text: str) -> tuple[int, int]:
    client, _, round_index = text.partition("@")
    if not (client.isdecimal() and round_index.isdecimal()):
        raise ConfigError(f"--drop takes CLIENT@ROUND, such as 2@5, not {text!r}")
    return int(client), int(round_index)


def _refuse_mixed(options: dict[str, Any]) -> None:
    files = len(options["data"])
    for name in ("example", "data_dir", "non_iid") if files else ("test", "job", "encoding", "task", "model", "id"):
        if options[name]:
            raise ConfigError(f"--{name.replace('_', '-')} {'does not go with' if files else 'needs'} --data")
    if options["task"] and options["job"]:
        raise ConfigError("--task does not go with --job, whose task_type decides")
    if options["model"] and options["job"]:
        raise ConfigError("--model does not go with --job, whose model_conf decides")
    if files == 1 or (files and options["clients"] not in (None, files)):
        raise ConfigError(f"--data takes one file for each of two or more clients, and was given {files}")


def _task(options: dict[str, Any]) -> "Task | None":
    from federatedml.deploy.job import read_tasks

    if not options["job"]:
        return None
    tasks = read_tasks(options["job"])
    if len(tasks) != 1 or tasks[0].starts_warm:
        raise ConfigError("--job takes a job with one homo_nn task that trains from scratch")

    from federatedml.deploy.check import check
    from federatedml.framework.job import Site

    # This site's rules apply later, to the job as the other flags change it.
    if not check(tasks[0], Site()).is_ours and not options["scheme"]:
        raise ConfigError("this job uses FATE's own aggregation: add --scheme flashe to try it with ours")
    return tasks[0]


def _workload(options: dict[str, Any], task: "Task | None", is_private: bool) -> "Workload":
    import numpy as np

    from federatedml.workloads.examples import Split, example
    from federatedml.workloads.tabular import Files, tabular
    from federatedml.workloads.workload import loaded_by_job, sample

    seed = options["seed"] or 0
    if not options["data"]:
        split = Split(options["clients"], options["samples"], non_iid=options["non_iid"], seed=seed)
        return example(options["example"] or "digits", options["data_dir"], split)
    files = Files(*(options[name] for name in ("data", "test", "label", "encoding", "task", "model", "id")))
    conf = task.parameters[task.parties.clients[0]]["runner_conf"] if task else None
    workload = (
        loaded_by_job(conf, files.train, files.test)
        if conf and conf.get("dataset_conf")
        else tabular(files, conf, is_private)
    )
    rng = np.random.default_rng(seed)
    return replace(workload, shards=[sample(shard, options["samples"], rng) for shard in workload.shards])
