"""A Flow job file, as far as its horizontal training goes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from federatedml.checks import choice, known_keys, suggestion
from federatedml.documents import dump_yaml, read_yaml
from federatedml.errors import ConfigError
from federatedml.framework.job import Parties, Party

OUR_RUNNER = {"runner_module": "federatedml.nn.runner", "runner_class": "SecureRunner", "source": "workspace"}
OUR_LLM_RUNNER = {**OUR_RUNNER, "runner_module": "federatedml.nn.llm_runner", "runner_class": "SecureSeq2SeqRunner"}
_HEADING = "# The job that `flashe simulate` ran. Another run into this folder replaces it."
_DAG_KEYS = ("parties", "conf", "stage", "tasks", "party_tasks")
_TASK_KEYS = ("component_ref", "dependent_tasks", "parameters", "inputs", "outputs", "parties", "conf", "stage")
_PARAMETERS = ("runner_module", "runner_class", "runner_conf", "source")


@dataclass(frozen=True)
class Task:
    name: str
    parameters: dict[Party, dict[str, Any]]  # as each party gets them
    component: str
    starts_warm: bool = False  # if so, the saved model's conf fills in what this one leaves out
    validates: bool = False

    @property
    def parties(self) -> Parties:
        """As a federation needs them."""
        guests, hosts, arbiters = (
            [p for p in self.parameters if p.role == role] for role in ("guest", "host", "arbiter")
        )
        for role, found in {"guest": guests, "arbiter": arbiters}.items():
            if len(found) != 1:
                raise ConfigError(f"task {self.name} needs one {role}, and has {len(found)}")
        return Parties("", (*guests, *hosts), arbiters[0])

    def role_of(self, party_id: str) -> Party | None:
        """A site that is the arbiter as well as a client is judged as the client."""
        roles = [party for party in self.parameters if party.party_id == party_id]
        return min(roles, key=lambda party: party.role == "arbiter", default=None)


def is_horizontal(component: object) -> bool:
    """FATE's name for training in which the sites have the same columns, and different rows, is homogeneous."""
    return str(component).startswith("homo_")


def read_tasks(path: Path) -> list[Task]:
    """The tasks that train. One that predicts takes its whole conf from the saved model."""
    try:
        document = read_yaml(path)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    except yaml.YAMLError as error:
        raise ConfigError(f"{path} is not valid YAML: {error}") from None
    dag = _mapping(f"{path}: dag", _mapping(str(path), document).get("dag"))
    known_keys(str(path), document, ("dag", "schema_version", "kind"))
    known_keys("dag", dag, _DAG_KEYS)
    everyone = _parties("dag.parties", dag.get("parties"))
    tasks = {name: _mapping(f"task {name}", task) for name, task in _mapping("dag.tasks", dag.get("tasks")).items()}
    for name, task in tasks.items():
        known_keys(f"task {name}", task, _TASK_KEYS)
    ours = {name: task for name, task in tasks.items() if is_horizontal(task.get("component_ref"))}
    if not ours:
        raise ConfigError(f"{path} has no task with component_ref: homo_nn")

    overrides: dict[tuple[str, Party], dict[str, Any]] = {}
    for site, entry in _mapping("dag.party_tasks", dag.get("party_tasks") or {}).items():
        where = f"party_tasks.{site}"
        for name, task in _mapping(f"{where}.tasks", _mapping(where, entry).get("tasks") or {}).items():
            if name not in tasks:
                raise ConfigError(f"{where} names a task {name!r} that the job lacks{suggestion(name, tasks)}")
            for party in _parties(f"{where}.parties", entry.get("parties")):
                given = _mapping(f"{where}.{name}", _mapping(where, task).get("parameters") or {})
                overrides.setdefault((name, party), {}).update(given)
    training = [name for name, task in ours.items() if (task.get("stage") or dag.get("stage")) != "predict"]
    return [_task(name, ours[name], everyone, overrides) for name in training]


def job_file_in(folder: Path) -> Path:
    """Where `write_job` would overwrite no file of the user's own."""
    path = folder / "job.yaml"
    is_taken = path.exists() and not path.read_bytes().startswith(_HEADING.encode())
    return folder / "simulated-job.yaml" if is_taken else path


def write_job(path: Path, parties: Parties, runner_conf: dict[str, Any], validates: bool) -> None:
    """A job that trains with this conf. Client N, from 0, has its rows in the table flashe.client_N."""

    def entry(*some: Party) -> dict[str, Any]:
        return {"role": some[0].role, "party_id": [party.party_id for party in some]}

    def tables(name: str) -> dict[str, Any]:
        return {
            "data_warehouse": [
                {"namespace": "flashe", "name": f"{name}_{number}", "parties": [entry(party)]}
                for number, party in enumerate(parties.clients)
            ]
        }

    data = {"train_data": tables("client"), **({"validate_data": tables("validate")} if validates else {})}
    task = {
        "component_ref": "homo_nn",
        "inputs": {"data": data},
        "parameters": {**OUR_RUNNER, "runner_conf": runner_conf},
    }
    dag = {
        "stage": "train",
        "parties": [entry(parties.clients[0]), entry(*parties.clients[1:]), entry(parties.arbiter)],
        "conf": {"cores": 1, "computing_partitions": 1, "task": {"engine_run": {"cores": 1}}},
        "tasks": {"nn": task},
    }
    step = "flow table bind --namespace flashe --name client_N --path PATH"
    if "dataset_conf" not in runner_conf:
        step = "flow data upload, to the namespace flashe and the name client_N"
    step += ", and likewise validate_N" if validates else ""
    heading = f"""{_HEADING}
# Put your own party ids into a copy. Then, at client N (from 0):
#   {step}
# Every party sees this file, with any column names, categories, means and scales in it.
"""
    path.write_text(heading + dump_yaml({"schema_version": "2.2.0", "dag": dag}))


def _task(
    name: str, task: dict[str, Any], everyone: list[Party], overrides: dict[tuple[str, Party], dict[str, Any]]
) -> Task:
    present = _parties(f"task {name}: parties", task["parties"]) if task.get("parties") else everyone
    common = _mapping(f"task {name}: parameters", task.get("parameters") or {})
    parameters = {party: {**common, **overrides.get((name, party), {})} for party in present}
    if task["component_ref"] != "homo_nn":
        return Task(name, parameters, task["component_ref"])
    for party, own in parameters.items():
        known_keys(f"task {name}, {party}: parameters", own, _PARAMETERS)
        conf = own["runner_conf"] = _mapping(f"task {name}, {party}: runner_conf", own.get("runner_conf") or {})
        for key in (key for key in conf if str(key).endswith("_conf")):
            _mapping(f"task {name}, {party}: {key}", conf[key] or {})
    inputs = _mapping(f"task {name}: inputs", task.get("inputs") or {})
    models, data = (_mapping(f"task {name}: inputs.{key}", inputs.get(key) or {}) for key in ("model", "data"))
    return Task(name, parameters, "homo_nn", "warm_start_model" in models, "validate_data" in data)


def _mapping(where: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ConfigError(f"{where} must be a mapping, and is {'missing' if value is None else repr(value)[:60]}")
    return value


def _parties(where: str, listed: object) -> list[Party]:
    if not isinstance(listed, list) or not all(
        isinstance(e, dict) and isinstance(e.get("party_id"), list) for e in listed
    ):
        raise ConfigError(f"{where} must be a list of entries such as {{role: guest, party_id: ['9999']}}")
    roles = [choice(f"{where}: role", entry.get("role"), ("guest", "host", "arbiter", "local")) for entry in listed]
    return [
        Party(role, str(party_id)) for role, entry in zip(roles, listed, strict=True) for party_id in entry["party_id"]
    ]
