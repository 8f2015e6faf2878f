"""Finds what would fail a job, before it is submitted."""

import importlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from federatedml.deploy.job import OUR_LLM_RUNNER, OUR_RUNNER, Task
from federatedml.deploy.policy import ANY_MODEL, admit, plan_at
from federatedml.encoding import Tensor
from federatedml.errors import ConfigError
from federatedml.framework.job import (
    STOCK_AGGREGATORS,
    Parties,
    Party,
    Settings,
    Site,
    Terms,
    public_keys,
    require_same_settings,
)
from federatedml.nn.conf import RunnerConf, conf_of
from federatedml.nn.model import TorchModel

_LLM_STOCK_CLASS = "Seq2SeqRunner"
_STOCK_CLASS = "DefaultRunner"


@dataclass(frozen=True)
class Finding:
    summary: str
    warnings: list[str]
    is_ours: bool = True
    privacy: Sequence[str] = ()  # what it comes to


_STOCK = Finding("FATE's own aggregation", ["FATE's own aggregators show the arbiter the model and the loss"], False)


def check(task: Task, site: Site, rows: Sequence[int] = ()) -> Finding:
    """Raises ConfigError for the first fault. Under `privacy` it gives the noise for sites of each number of `rows`."""
    if site.party_id and not task.role_of(site.party_id):
        finding = check(task, Site(), rows)
        absent = f"this site, party {site.party_id}, is not in task {task.name}, so its rules were not applied to it"
        return replace(finding, warnings=[absent, *finding.warnings])
    warnings: list[str] = []
    me = _own_party(task, site)
    admit(task, site, me)
    if task.component != "homo_nn":
        return _STOCK
    confs: dict[Party, RunnerConf | None] = {}
    for party, parameters in task.parameters.items():
        with _located(f"task {task.name}, {party}"):
            confs[party] = _runner_conf(parameters, warnings)
    clients = {party: conf for party, conf in confs.items() if conf and party.role != "arbiter"}
    alone = [party for party, parameters in task.parameters.items() if parameters["runner_conf"].get("local_mode")]
    if len(alone) == len(task.parameters):
        with _located(f"task {task.name}"):
            _check_clients(task, clients, warnings)
        return Finding("local_mode, so each party trains alone and sends nothing", list(dict.fromkeys(warnings)))

    parties = task.parties
    with _located(f"task {task.name}"):
        if alone:
            raise ConfigError(f"{alone[0]} has local_mode, and the other parties would wait for it")
        settings = _common_settings(parties, confs)
        if settings is None:
            return _STOCK
        protection = plan_at(site, me, Terms(settings, 1, ANY_MODEL), parties).protection
        if settings.needs_validation and not task.validates:
            raise ConfigError("patience and load_best_model_at_end need validate_data among the task's inputs")
        if settings.metric in ("accuracy", "auc", "ks") and clients[parties.clients[0]].task_type == "regression":
            raise ConfigError(f"metric_for_best_model is {settings.metric}, which a regression lacks: use loss or mse")
        facts = [settings.scheme, f"{len(parties.clients)} clients"]
        if protection.pairwise:
            facts.append("pairwise masks")
        _require_same_rounds(settings, clients, warnings)
        if models := _check_clients(task, clients, warnings):
            terms = {party: Terms(settings, 1, tensors) for party, tensors in models.items()}
            plan = plan_at(site, me, _common_terms(terms), parties)
            protection = plan.protection
            facts.append(f"{plan.coding.layout.size:,} parameters")
        privacy = [protection.noise_advice] if settings.privacy else []
        if protection.distributes_noise and not settings.identities:
            privacy.append("that holds if the other sites pin keys too. Otherwise each adds local noise")
        for count in rows if settings.privacy else ():
            noise, steps = clients[parties.clients[0]].planned_noise(count)
            share = f", of which each site adds {noise / protection.sharing_noise**0.5:.3f}"
            privacy.append(f"with {count:,} rows a site: {steps:,} steps, and noise of {noise:.3f} times clip{share}")
    return Finding(", ".join(facts), list(dict.fromkeys([*protection.all_warnings, *warnings])), privacy=privacy)


def _own_party(task: Task, site: Site) -> Party:
    """The party that the site's file names, or that has its key. Or else the client that the file need not list."""
    if not (parties := list(task.parameters)):
        raise ConfigError(f"task {task.name} has no parties")
    if site.party_id and (named := task.role_of(site.party_id)):
        return named
    clients = [party for party in parties if party.role != "arbiter"]
    with_key = [party for party in clients if (file := site.key_file(party.party_id)) and file.exists()]
    for party in with_key:
        conf = task.parameters[party].get("runner_conf", {})
        args = (conf.get("fed_args_conf") or {}).get("aggregator_args")
        identities = args.get("identities") if isinstance(args, dict) else None
        pinned = site.trusted_keys or public_keys("identities", identities or {})
        if (own := site.identity(party.party_id, {})) and own.public == pinned.get(party.party_id):
            return party
    candidates = with_key or clients or parties
    return next((party for party in candidates if party.party_id not in site.trusted_keys), candidates[0])


def _runner_conf(parameters: dict[str, Any], warnings: list[str]) -> RunnerConf | None:
    conf, runner_class = parameters["runner_conf"], parameters.get("runner_class", _STOCK_CLASS)
    ours = OUR_LLM_RUNNER if _LLM_STOCK_CLASS in str(runner_class) else OUR_RUNNER
    advice, fed = ", ".join(f"{key}: {value}" for key, value in ours.items()), conf.get("fed_args_conf") or {}
    if runner_class in (_STOCK_CLASS, _LLM_STOCK_CLASS):
        if fed.get("aggregator", STOCK_AGGREGATORS[0]) not in STOCK_AGGREGATORS or "aggregator_args" in fed:
            raise ConfigError(f"FATE's stock runner does not know aggregator: {fed.get('aggregator')}. Set {advice}")
        return None
    if runner_class == ours["runner_class"] or str(parameters.get("runner_module")).startswith("federatedml"):
        for key, value in ours.items():
            if parameters.get(key) != value:
                raise ConfigError(f"{key} must be {value}, and is {parameters.get(key, 'missing')}")
    else:
        warnings.append(
            f"{runner_class} is not this package's runner; it was checked as if it derived from {ours['runner_class']}"
        )
    parsed = conf_of(getattr(importlib.import_module(ours["runner_module"]), ours["runner_class"])(**conf))
    parsed.planned_schedule()
    return parsed


def _common_settings(parties: Parties, confs: dict[Party, RunnerConf | None]) -> Settings | None:
    chosen = {party: None if conf is None else conf.planned_settings() for party, conf in confs.items()}
    guest = parties.clients[0]
    settings = chosen[guest]
    for party, own in chosen.items():
        if (own is None) != (settings is None):
            ours, stock = (guest, party) if own is None else (party, guest)
            raise ConfigError(f"{ours} uses this package's aggregation, but {stock} uses FATE's own")
        if settings and own and party in parties.clients:
            require_same_settings(settings, str(guest), own, str(party))
    return settings


def _require_same_rounds(settings: Settings, confs: dict[Party, RunnerConf], warnings: list[str]) -> None:
    schedules = {party: conf.planned_schedule() for party, conf in confs.items()}
    if known := {party: Terms(settings, one.rounds, ()) for party, one in schedules.items() if one}:
        _common_terms(known)
    if len(known) < len(schedules):
        warnings.append(
            "the number of rounds depends on each site's size, and training refuses sites that differ in it: "
            "use max_steps with aggregate_strategy: steps, and num_train_epochs with epoch"
        )


def _common_terms(terms: dict[Party, Terms]) -> Terms:
    first = next(iter(terms))
    for party, theirs in terms.items():
        terms[first].require_same(str(first), theirs, str(party))
    return terms[first]


def _check_clients(task: Task, confs: dict[Party, RunnerConf], warnings: list[str]) -> dict[Party, tuple[Tensor, ...]]:
    """Build what each client would, and return the models' tensors."""
    models: dict[Party, tuple[Tensor, ...]] = {}
    for party, conf in confs.items():
        if twin := next((other for other in models if task.parameters[other] == task.parameters[party]), None):
            models[party] = models[twin]  # a large one is slow to load
            continue
        try:
            with _located(str(party)):
                if conf.rehearsed_arguments().evaluation_strategy != "no" and not task.validates:
                    raise ConfigError("evaluation_strategy needs validate_data among the task's inputs")
                if conf.has_model or not task.starts_warm:
                    model = conf.new_model()
                    if not conf.local_mode:
                        models[party] = TorchModel(model, conf.settings.local_tensors if conf.settings else ()).tensors
                    conf.rehearse(model)
                    _require_loss(task, party, conf)
                conf.load_helpers()
        except ConfigError as error:
            if re.search("not found in the import path|No module named", str(error)):
                warnings.append(f"a model was not checked, because its code is not installed here: {error}")
            elif (folder := _pretrained_path(task, party)) and not folder.exists():
                warnings.append(f"a model was not checked, because {folder} is not on this machine")
            else:
                raise
    return models


def _pretrained_path(task: Task, party: Party) -> Path | None:
    model_conf = task.parameters[party]["runner_conf"].get("model_conf") or {}
    path = (model_conf.get("kwargs") or {}).get("pretrained_path")
    return Path(path) if isinstance(path, str) else None


def _require_loss(task: Task, party: Party, conf: RunnerConf) -> None:
    """Only batches of the user's own making can go to a model that works out its own loss."""
    given = task.parameters[party]["runner_conf"]
    if conf.new_loss() is None and not (
        task.starts_warm or given.get("dataset_conf") or given.get("data_collator_conf")
    ):
        raise ConfigError("runner_conf has no loss_conf")


@contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{where}: {error}") from None
