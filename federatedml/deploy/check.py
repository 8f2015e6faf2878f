"""Finds what would fail a job, before it is submitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from federatedml.deploy.job import Task
from federatedml.errors import ConfigError
from federatedml.framework.job import STOCK_AGGREGATORS, Party, Plan, Settings, Terms, require_same_settings, review
from federatedml.nn.conf import RunnerConf
from federatedml.nn.model import TorchModel

OUR_RUNNER = {"runner_module": "federatedml.nn.runner", "runner_class": "SecureRunner", "source": "workspace"}
_STOCK_CLASS = "DefaultRunner"


@dataclass(frozen=True)
class Finding:
    summary: str
    warnings: list[str]
    is_ours: bool = True


def check(task: Task) -> Finding:
    """Raises ConfigError for the first fault."""
    warnings: list[str] = []
    confs: dict[Party, RunnerConf | None] = {}
    for party, parameters in task.parameters.items():
        with _located(f"task {task.name}, {party}"):
            confs[party] = _runner_conf(parameters, warnings)
    chosen = {party: None if conf is None else conf.settings for party, conf in confs.items()}
    guest = task.parties.clients[0]
    with _located(f"task {task.name}"):
        for party, own in chosen.items():
            if (own is None) != (chosen[guest] is None):
                ours, stock = (guest, party) if own is None else (party, guest)
                raise ConfigError(f"{ours} uses this package's aggregation, but {stock} uses FATE's own")
        settings = chosen[guest]
        if settings is None:
            return Finding(
                "FATE's own aggregation", ["FATE's own aggregators show the arbiter the model and the loss"], False
            )
        for client in task.parties.clients:
            require_same_settings(settings, str(guest), chosen[client] or settings, str(client))
        verdict = review(settings, task.parties)
        summary = f"{settings.scheme}, {len(task.parties.clients)} clients"
        if verdict.pairwise:
            summary += ", pairwise masks"
        clients = {party: conf for party in task.parties.clients if (conf := confs[party])}
        summary += _check_models(task, settings, clients, warnings)
    return Finding(summary, list(dict.fromkeys([*verdict.warnings, *warnings])))


def _runner_conf(parameters: dict[str, Any], warnings: list[str]) -> RunnerConf | None:
    conf, advice = parameters["runner_conf"], ", ".join(f"{key}: {value}" for key, value in OUR_RUNNER.items())
    runner_class, fed = parameters.get("runner_class", _STOCK_CLASS), conf.get("fed_args_conf") or {}
    if runner_class == _STOCK_CLASS:
        if fed.get("aggregator", STOCK_AGGREGATORS[0]) not in STOCK_AGGREGATORS or "aggregator_args" in fed:
            raise ConfigError(f"FATE's stock runner does not know aggregator: {fed.get('aggregator')}. Set {advice}")
        return None
    if runner_class == OUR_RUNNER["runner_class"] or str(parameters.get("runner_module")).startswith("federatedml"):
        for key, value in OUR_RUNNER.items():
            if parameters.get(key) != value:
                raise ConfigError(f"{key} must be {value}, and is {parameters.get(key, 'missing')}")
    else:
        warnings.append(
            f"{runner_class} is not this package's runner; it was checked as if it derived from SecureRunner"
        )
    parsed = RunnerConf.parse(conf)
    parsed.planned_rounds()
    return parsed


def _check_models(task: Task, settings: Settings, confs: dict[Party, RunnerConf], warnings: list[str]) -> str:
    terms = {}
    for party, conf in confs.items():
        if not conf.has_model and task.starts_warm:
            continue
        try:
            with _located(str(party)):
                model = conf.new_model()
                terms[party] = Terms(settings, conf.planned_rounds() or 0, TorchModel(model).tensors)
                conf.new_optimizer(model)
                conf.new_loss()
        except ConfigError as error:
            if "not found in the import path" not in str(error) and "No module named" not in str(error):
                raise
            warnings.append(f"a model was not checked, because its code is not installed here: {error}")
    if not terms:
        return ""
    first = next(iter(terms))
    for party, theirs in terms.items():
        terms[first].require_same(str(first), theirs, str(party))
    return f", {Plan(terms[first], task.parties).layout.parameters:,} parameters"


@contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{where}: {error}") from None
