"""A site's verdict on a task that has yet to run. Flow's hook and `flashe check` both ask here.

It goes by the job's text alone, and imports nothing that the job names, nor torch.
"""

from collections.abc import Mapping
from typing import Any

from federatedml.deploy.job import OUR_LLM_RUNNER, OUR_RUNNER, Task
from federatedml.encoding import Tensor
from federatedml.errors import ConfigError
from federatedml.framework.job import Floors, Parties, Party, Plan, Site, Terms, parse_aggregator, with_own_key

ANY_MODEL = (Tensor("weight", (1,)),)  # no rule of a site's depends on the model

_FATES_RUNNER = {"runner_module": "homo_default_runner", "runner_class": "DefaultRunner", "source": None}
_FATES_LLM_RUNNER = {"runner_module": "homo_seq2seq_runner", "runner_class": "Seq2SeqRunner", "source": None}


def admit(task: Task, site: Site, me: Party) -> None:
    """Raises ConfigError if the site's file forbids this task. What it cannot tell to be allowed is forbidden."""
    if not (site.rules or site.trusted_keys):
        return
    me = task.role_of(me.party_id) or me
    for party, parameters in task.parameters.items():
        if party.role == "arbiter":  # the clients' settings decide, and an arbiter that differs gets nothing
            continue
        try:
            _admit_client(task, site, me, parameters)
        except ConfigError as error:
            raise ConfigError(f"task {task.name}, {party}: {error}") from None


def plan_at(site: Site, me: Party, terms: Terms, parties: Parties) -> Plan:
    """What set-up would come to at this site, if the site lets it."""
    site.permit(terms.settings)
    pinned = site.pinned(terms.settings, parties, me)
    plan = Plan(terms, parties, is_pinned=bool(pinned))
    is_client = site.path and me in parties.clients  # a machine with no file may only be checking a job for others
    own = site.identity(me.party_id, pinned) if is_client else None
    Floors(site, plan, with_own_key(pinned, me.party_id, own))
    return plan


def _admit_client(task: Task, site: Site, me: Party, parameters: Mapping[str, Any]) -> None:
    if task.component != "homo_nn":
        return _refuse_under_rules(site, f"{task.component}, which takes no runner: use homo_nn")
    runner = {key: parameters.get(key, default) for key, default in _FATES_RUNNER.items()}
    name, conf = f"{runner['runner_module']}.{runner['runner_class']}", parameters.get("runner_conf") or {}
    is_ours = runner in (OUR_RUNNER, OUR_LLM_RUNNER) or (
        name in site.trusted_runners and runner["source"] == OUR_RUNNER["source"]
    )
    is_fates = runner in (_FATES_RUNNER, _FATES_LLM_RUNNER)
    if (is_ours or is_fates) and conf.get("local_mode") is True:
        return site.permit_privacy(None)
    if not is_ours:
        ours = OUR_LLM_RUNNER if runner == _FATES_LLM_RUNNER else OUR_RUNNER
        advice = "set " + ", ".join(f"{key}: {value}" for key, value in ours.items())
        if not is_fates:
            advice += ", or list it under trusted_runners there if it derives from that class"
        return _refuse_under_rules(site, f"the runner {name}: {advice}")

    fed = conf.get("fed_args_conf") or {}
    settings = parse_aggregator(fed.get("aggregator", "flashe"), fed.get("aggregator_args"))
    if settings is None:
        return site.permit(None)
    settings = settings.with_rounds(fed.get("aggregate_strategy", "epoch"), fed.get("aggregate_freq", 1), rows=1)
    plan_at(site, me, Terms(settings, 1, ANY_MODEL), task.parties)
    return None


def _refuse_under_rules(site: Site, what: str) -> None:
    if site.rules:
        raise ConfigError(
            f"{site.path} has {' and '.join(site.rules)}, so this site refuses training that would not run "
            f"through fate-flashe, as with {what}"
        )
