"""A whole job on one machine: real FATE federation and the real runner, with no Flow."""

import json
import shutil
import tempfile
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fate.arch import Context
from fate.components.components.nn.nn_runner import load_model_dict_from_path

from federatedml.deploy.job import job_file_in, write_job
from federatedml.deploy.links import Network
from federatedml.deploy.party import Notice, run_arbiter, run_client
from federatedml.deploy.processes import Emit, Federation, local_parties
from federatedml.deploy.saved_model import MODEL_FILE
from federatedml.errors import ConfigError, FlasheError
from federatedml.framework.job import ARBITER, Parties, Plan, Schedule, Settings, Site, Terms
from federatedml.nn.conf import RunnerConf
from federatedml.nn.model import TorchModel
from federatedml.nn.privacy import refuse_uncovered
from federatedml.receipts import RECEIPT_FILE
from federatedml.secureprotol.identity import Identity
from federatedml.tables import Recipe
from federatedml.workloads.held_out import score
from federatedml.workloads.logistic import coefficients
from federatedml.workloads.workload import Conf, Workload, sample, split_off_validation

REPORT_VERSION = 1


@dataclass(frozen=True)
class Simulation:
    """None leaves a setting as the workload's conf has it."""

    workload: Workload
    out: Path
    scheme: str | None = None
    args: Mapping[str, Any] = field(default_factory=dict)
    rounds: int | None = None
    seed: int | None = None
    drops: Collection[tuple[int, int]] = ()  # (client, round)
    bandwidth: float | None = None  # bits a second
    latency: float | None = None  # of a round trip, in seconds
    rows_scored: int | None = None  # held-out rows to score after each round, if not all; the end takes all
    parties: Parties | None = None
    every_step: bool = False  # a round follows each step, and not each epoch


class Simulator:
    """Making one checks everything that can be checked before a process starts."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, workload = simulation, simulation.workload
        self._conf = _runner_conf(simulation)
        conf = RunnerConf.parse(self._conf)
        self._model, self._task_type, self._loss = conf.new_model(), conf.task_type, conf.new_loss()
        conf.new_optimizer(self._model)  # torch's first takes a second of imports, which the parties then inherit
        parties = local_parties(len(workload.shards))
        if simulation.parties is not None:
            parties = replace(simulation.parties, job=parties.job)
        schedule = conf.planned_schedule()
        if schedule is None:
            raise ConfigError(
                "the simulator needs num_train_epochs with rounds by epoch, or max_steps with rounds by steps"
            )
        rounds = schedule.rounds
        settings = conf.planned_settings() or Settings.parse(conf.fed_args.aggregator)
        if settings.privacy:
            refuse_uncovered(self._model, conf.rehearsed_arguments())
        terms = Terms(settings, rounds, TorchModel(self._model, settings.local_tensors).tensors)
        self.plan = Plan(terms, parties, is_pinned=True)
        self.plan.coding.require_room(copies=2 * self.plan.clients)
        for client, round_index in simulation.drops:
            if not (0 <= client < self.plan.clients and 1 <= round_index <= rounds):
                limits = f"clients are 0 to {self.plan.clients - 1}, and rounds 1 to {rounds}"
                raise ConfigError(f"--drop {client}@{round_index} is outside the run: {limits}")

    def run(
        self,
        on_round: Callable[[Conf], None] = lambda row: None,
        on_notice: Callable[[Notice], None] = lambda notice: None,
    ) -> Conf:
        """Train, write the report, the model and the job file to `out`, and return the report."""
        plan, out, started = self.plan, self.simulation.out, time.monotonic()
        rows: dict[int, Conf] = {}

        def on_event(party: int, event: Notice | Conf) -> None:
            if isinstance(event, Notice):
                on_notice(event)
            elif party == event["participants"][0]:
                rows[event["round"]] = self._in_label_units(event)
                on_round(rows[event["round"]])
            else:
                rows.setdefault(event["round"], event)

        silence = 2 * plan.settings.setup_timeout + 6 * plan.settings.round_timeout
        federation = Federation(plan.parties, out / "logs", silence, plan.clients - plan.min_clients)
        with tempfile.TemporaryDirectory(prefix="flashe-") as scratch:
            site = _pinned_site(plan, Path(scratch))
            try:
                digests = federation.run(lambda *party: self._main(site, Path(scratch), *party), on_event)
            except FlasheError:
                if saved := sorted(Path(scratch).glob(f"*/{MODEL_FILE}")):
                    shutil.copyfile(saved[0], out / "last_good_model.bin")
                raise
            del digests[ARBITER]
            if len(set(digests.values())) != 1:
                raise FlasheError(
                    "the clients ended with different models: does this one change its own frozen tensors?"
                )
            for name in (MODEL_FILE, RECEIPT_FILE):
                shutil.copyfile(Path(scratch, str(min(digests)), name), out / name)
        report = self._report([rows[index] for index in sorted(rows)], digests, time.monotonic() - started)
        (out / "report.json").write_text(json.dumps(report, indent=1) + "\n")
        write_job(job_file_in(out), plan.parties, _for_real_sites(self.simulation), plan.settings.needs_validation)
        return report

    def _main(self, site: Site, scratch: Path, ctx: Context, party: int, emit: Emit) -> str | None:
        simulation, workload, limit = self.simulation, self.simulation.workload, self.simulation.rows_scored
        missed = {round_index for who, round_index in simulation.drops if who == party}
        with closing(Network(simulation.bandwidth, simulation.latency, missed)) as network:
            if party == ARBITER:
                run_arbiter(ctx, self._conf, network, emit)
                return None
            test = None if limit == 0 else sample(workload.test, limit, np.random.default_rng(0))
            shard = workload.shards[party]
            train, validation = split_off_validation(shard) if self.plan.settings.needs_validation else (shard, None)
            data = train, validation, test
            return run_client(ctx, party, self._conf, data, network, site, scratch / str(party), emit)

    def _in_label_units(self, scores: Conf) -> Conf:
        if "rmse" not in scores:
            return scores
        return {**scores, "rmse": scores["rmse"] * self.simulation.workload.inputs.get("label_scale", 1)}

    def _privacy(self, rows: list[Conf]) -> Conf:
        budget, is_distributed = self.plan.settings.privacy or {}, self.plan.protection.distributes_noise
        return {**budget, "epsilon_spent": max(row["epsilon"] for row in rows), "noise_shared": is_distributed}

    def _report(self, rows: list[Conf], digests: dict[int, str], seconds: float) -> Conf:
        simulation, plan = self.simulation, self.plan
        self._model.load_state_dict(load_model_dict_from_path(str(simulation.out)))
        torch.set_num_threads(1)  # a process whose thread pool has run cannot safely fork again
        crypto = sum(row["encrypt_s"] + row["decrypt_s"] for row in rows)
        return {
            "version": REPORT_VERSION,
            "workload": simulation.workload.name,
            "data": simulation.workload.data,
            "scheme": plan.settings.scheme,
            "aggregator_args": self._conf["fed_args_conf"]["aggregator_args"],
            "seed": self._conf["training_args_conf"]["seed"],
            "clients": plan.clients,
            "parameters": plan.coding.layout.size,
            "link": _link_text(simulation),
            **self._in_label_units(score(self._model, simulation.workload.test, self._task_type, self._loss)),
            "seconds": seconds,
            "encryption_share": crypto / (crypto + sum(row["train_s"] + row["wait_s"] for row in rows)),
            "model_sha256": {str(client): digests[client] for client in sorted(digests)},
            "inputs": simulation.workload.inputs,
            **({"privacy": self._privacy(rows)} if plan.settings.privacy else {}),
            **self._validation(rows),
            **self._coefficients(),
            "rounds": [{key: value for key, value in row.items() if key != "roc"} for row in rows],
        }

    def _validation(self, rows: list[Conf]) -> Conf:
        """Over all sites, for the model that was saved."""
        scored = {row["round"]: row for row in rows if row["validation"]}
        if not scored:
            return {}
        last = scored[max(scored)]
        kept = scored.get(last["validation"].get("best_round"), last) if self.plan.settings.keeps_best else last
        return {"validation": {**kept["validation"], "round": kept["round"], "roc": kept["roc"]}}

    def _coefficients(self) -> Conf:
        inputs = self.simulation.workload.inputs
        if not inputs or self._task_type not in ("binary", "multi"):
            return {}
        found = coefficients(self._model, (recipe := Recipe.of(inputs)).feature_names, recipe.class_names)
        return {"coefficients": found} if found else {}


def _pinned_site(plan: Plan, scratch: Path) -> Site:
    """This machine's settings. Unless those or the job pin keys for all parties, each gets one for this run."""
    site = Site.find()
    if (site.trusted_keys and site.party_id is None) or plan.settings.identities:
        return site
    party_ids = {client.party_id for client in plan.parties.clients}
    keys = {party_id: Identity.create(scratch / f"{party_id}.key").public for party_id in party_ids}
    return replace(site, path=site.path or scratch, private_key=str(scratch / "{party_id}.key"), trusted_keys=keys)


def _link_text(simulation: Simulation) -> str:
    facts = [f"{simulation.bandwidth / 1e6:g} Mbit/s"] if simulation.bandwidth else []
    if simulation.latency is not None:
        facts.append(f"{1000 * simulation.latency:g} ms round trip")
    return ", ".join(["emulated", *facts]) if facts else "local"


def _for_real_sites(simulation: Simulation) -> Conf:
    """Without the short deadline of a rehearsal of dropouts."""
    conf, reading = _runner_conf(replace(simulation, drops=())), simulation.workload.dataset_conf
    return {**conf, "dataset_conf": reading} if reading else conf


def _runner_conf(simulation: Simulation) -> Conf:
    """The workload's conf, with the simulation's choices laid over it."""
    workload = simulation.workload
    fed = dict(workload.runner_conf.get("fed_args_conf") or {})
    args = {**(fed.get("aggregator_args") or {}), **simulation.args}
    if simulation.drops:
        # A rehearsal should not wait an hour. Unless told how to treat silence, it should also survive.
        if not {"round_timeout", "min_clients"} & set(args):
            at_once = max(
                len({who for who, when in simulation.drops if when == index}) for _, index in simulation.drops
            )
            args["min_clients"] = max(2, len(workload.shards) - at_once)
        args.setdefault("round_timeout", workload.round_seconds)
    fed.update(aggregator=simulation.scheme or fed.get("aggregator", "flashe"), aggregator_args=args)

    training = {
        "num_train_epochs": workload.rounds,
        "seed": 0,
        **(workload.runner_conf.get("training_args_conf") or {}),
    }
    if simulation.every_step:
        fed.update(aggregate_strategy="steps", aggregate_freq=1)
        training.setdefault("max_steps", workload.rounds)
    length = "max_steps" if fed.get("aggregate_strategy") == "steps" else "num_train_epochs"
    if simulation.rounds is not None:
        fed["aggregate_freq"] = Schedule.of("epoch", fed.get("aggregate_freq", 1), 1, training.get(length, 1), 0).every
        training[length] = simulation.rounds * fed["aggregate_freq"]
    if simulation.seed is not None:
        training["seed"] = simulation.seed
    return {**workload.runner_conf, "fed_args_conf": fed, "training_args_conf": training}
