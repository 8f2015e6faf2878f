"""A permission hook for FATE Flow, by which a site refuses a job at submission. docs/deployment.md sets it up.

Flow lets every job pass if a hook fails to import. So this module imports the rest of the package
only when it is asked about a job, and then any failure is a refusal.
"""

import importlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import flask
from fate_flow.controller.parser import JobParser
from fate_flow.entity.code import ReturnCode
from fate_flow.entity.spec.dag import DAGSchema
from fate_flow.hook import HookManager
from fate_flow.hook.common.parameters import PermissionReturn
from fate_flow.utils.log import getLogger

from federatedml.errors import FlasheError

if TYPE_CHECKING:
    from federatedml.deploy.job import Task

__all__: list[str] = []  # its name, in Flow's conf, is all that is public

_logger = getLogger()


def _permission(asked: Any) -> Any:
    try:
        _judge(asked.dag_schema, flask.request.get_json())
    except FlasheError as error:
        return _refusal(str(error))
    except Exception as error:
        _logger.exception("fate-flashe could not judge a job")
        return _refusal(f"it could not be held to this site's rules ({type(error).__name__}; see this Flow's log)")
    # Flow 2.2 looks for the submitter in a header that no Flow sends, and so would find no grant for anyone.
    asked.party_id = asked.party_id or (asked.dag_schema["dag"]["conf"] or {}).get("initiator_party_id")
    if len(HookManager.PERMISSION_CHECK) == 1:
        importlib.import_module("fate_flow.hook.flow.permission")  # which registers itself
    return HookManager.PERMISSION_CHECK[1](asked)  # the one that Flow would have asked without ours


def _judge(document: dict[str, Any], request: dict[str, Any]) -> None:
    from federatedml.deploy.policy import admit
    from federatedml.errors import ConfigError
    from federatedml.framework.job import Party, Site, site_file

    me = Party(request["role"], request["party_id"])
    for task in _horizontal_training(document):
        if me in task.parameters:
            if (path := site_file()) is None:
                raise ConfigError("this site has no file of rules to hold it to: run `flashe site init` there")
            admit(task, Site.load(path), me)


def _horizontal_training(document: dict[str, Any]) -> Iterator["Task"]:
    """As Flow's own parser reads it, so that what is judged is what would run."""
    from federatedml.deploy.job import Task, is_horizontal
    from federatedml.framework.job import Party

    schema = DAGSchema(**document)
    parser = JobParser(schema)
    for name, task in schema.dag.tasks.items():
        nodes = {
            Party(entry.role, party_id): parser.get_task_node(role=entry.role, party_id=party_id, task_name=name)
            for entry in task.parties or schema.dag.parties
            for party_id in entry.party_id
        }
        if is_horizontal(task.component_ref) and any(node.stage != "predict" for node in nodes.values()):
            yield Task(name, {party: node.runtime_parameters for party, node in nodes.items()}, task.component_ref)


def _refusal(reason: str) -> Any:
    _logger.warning("fate-flashe refuses a job: %s", reason)
    return PermissionReturn(ReturnCode.API.NO_PERMISSION, f"fate-flashe refuses this job: {reason}")


HookManager.PERMISSION_CHECK.insert(0, _permission)  # Flow asks the first alone
_logger.info("fate-flashe's permission hook is loaded")
