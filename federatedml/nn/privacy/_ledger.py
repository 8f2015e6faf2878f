"""What a site has spent. It is written before each step, and apart from checkpoints, which a resume winds back."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch

from federatedml.errors import ConfigError, FormatError
from federatedml.nn.privacy._accountant import Spending

_VERSION = 1
_PREFIX = "flashe_privacy_"
Runs = dict[str, dict[str, Any]]  # by a random id: its `job`, and its `noise`, `rate` and `steps`
_MODEL_FILES = "pytorch_model.bin", "flashe_trained.bin", "model.safetensors"  # a warm start loads the first
_ANY_WEIGHTS = "any"  # for a file from a release that did not hash them
_OPEN_WEIGHTS = "open"  # for those that have also trained without privacy


class _File(NamedTuple):
    owner: str | None  # the job of the model beside it
    runs: Runs
    weights: str | None  # that model's hash


@dataclass
class _Past:
    """What one module has been through in this process. All of its ledgers share this, and nothing is taken out."""

    inherited: list[Path] = field(default_factory=list)
    runs: Runs = field(default_factory=dict)
    latest: "Ledger | None" = None
    trained_openly: bool = False  # since its last private step


_pasts: WeakKeyDictionary[torch.nn.Module, _Past] = WeakKeyDictionary()


def inherit_ledger(module: torch.nn.Module, saved_model: Path) -> None:
    """What was spent on a saved model is spent on all that is trained from it."""
    _pasts.setdefault(module, _Past()).inherited.append(saved_model)


def note_open_training(module: torch.nn.Module, checkpoints: Iterable[Path] = ()) -> None:
    """Once a module may have trained without privacy, no record vouches for it. What was spent still counts."""
    past = _pasts.setdefault(module, _Past())
    past.trained_openly = True
    for folder in [*past.inherited, *checkpoints]:
        for path in folder.glob(f"{_PREFIX}*.json"):
            party = path.stem.removeprefix(_PREFIX).replace("-", " ", 1)
            Ledger(party, module, [], [path.resolve().parent])  # which takes that folder's runs into the past


def carry_ledger(module: torch.nn.Module, folder: Path) -> None:
    """Save what was ever spent on a module, beside weights that have since trained without privacy."""
    if (past := _pasts.get(module)) and past.latest and _spendings(past.runs.values()):
        past.latest.carry_to(folder)


class Ledger:
    """The record of the steps that a site has taken under `privacy`, which outlasts crashes and resumes.

    A folder's file has every run that wrote there. Runs that go on from one another have the same `job`.

    It also names the job of the model that is saved there. If it names none, that model may be any job's.
    """

    def __init__(self, party: str, module: torch.nn.Module, homes: list[Path], origins: list[Path]) -> None:
        """It is kept in all of `homes`, and goes on from what is in `origins`, and from the module's own past."""
        role, self._party_id = party.split(" ", 1)
        self._name, self._homes, self._origins = self._name_as(role), homes, _by_both_paths(origins)
        self._past = _pasts.setdefault(module, _Past())
        self.inherited, self._runs = self._past.inherited, self._past.runs
        origins, before = _by_both_paths([*origins, *self.inherited]), self._runs
        self.follows_a_job = bool(before or self.inherited)  # so the module holds weights that peers have shaped
        jobs = {run["job"] for run in before.values()}
        for owner, runs, _ in self._files_in(origins):
            jobs |= {owner} if owner else {run["job"] for run in runs.values()}
        # A checkpoint's output folder, up to three above it, has the steps that came after it.
        nearby = [*(above for folder in origins for above in (folder, *folder.parents[:3])), *homes]
        records = [before, *(file.runs for file in self._files_in(nearby))]
        jobs, self._id = _with_joined(jobs, records), os.urandom(8).hex()
        job = min(jobs, default=self._id)
        for runs in records:
            for name, run in runs.items():
                if run["job"] in jobs and run["steps"] >= self._runs.get(name, run)["steps"]:
                    self._runs[name] = {**run, "job": job}
        self.earlier = _spendings(self._runs.values())
        self.covers_optimizer = bool(self.earlier) and not self._past.trained_openly
        self._runs[self._id] = {"job": job, "noise": 0.0, "rate": 0.0, "steps": 0}
        self._past.latest = self

    def is_in(self, folder: Path) -> bool:
        """Whether that folder has a record, and no other job has since saved a model over the one that it is for."""
        weights = _hash_of_model(folder)
        records = [one for one in self._files_in([folder]) if one.runs and one.weights != _OPEN_WEIGHTS]
        return any(weights is None or one.weights in (weights, _ANY_WEIGHTS) for one in records)

    def spend(self, noise: float, rate: float) -> Spending:
        """One step more. Returns all that this run has spent."""
        own, self._past.trained_openly = self._runs[self._id], False
        own.update(noise=noise, rate=rate, steps=own["steps"] + 1)
        # A checkpoint that is resumed into another folder may be resumed again, and so may any other of its run.
        away = [one for one in self._origins if not any(map(one.is_relative_to, _by_both_paths(self._homes)))]
        above = [folder for one in away for folder in one.parents[:3] if (folder / self._name).exists()]
        for folder in dict.fromkeys([*self._homes, *filter(Path.exists, away), *(one.parent for one in away), *above]):
            self._write(folder, None)
        return Spending(noise, rate, own["steps"])

    def save_in(self, folder: Path, model_file: str = _MODEL_FILES[0]) -> None:
        """With this job's model. If an older file would be loaded in its place, the record stays that one's."""
        loaded = _model_in(folder)
        self._write(folder, self._job if loaded is None or loaded.name == model_file else None)

    def carry_to(self, folder: Path) -> None:
        """As the record of the model that is saved there, for whose weights it does not vouch."""
        self._write(folder, self._job, vouches=False)

    @property
    def _job(self) -> str:
        return str(self._runs[self._id]["job"])

    def _name_as(self, role: str) -> str:
        return f"{_PREFIX}{role}-{self._party_id}.json"

    def _files_in(self, folders: list[Path]) -> list[_File]:
        """A site's rows are the same in either role."""
        return [_read(folder / self._name_as(role)) for folder in folders for role in ("guest", "host")]

    def _write(self, folder: Path, owner: str | None, vouches: bool = True) -> None:
        path, partly = folder / self._name, folder / f"{self._name}.partly"
        old_owner, runs, weights = _read(path)
        if owner:
            weights = _hash_of_model(folder) if vouches else _OPEN_WEIGHTS
        if any(runs[name]["job"] == old_owner for name in runs.keys() & self._runs):
            old_owner = self._job
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with partly.open("w") as file:
                model = {"model": owner or old_owner, "weights": weights}
                json.dump({"version": _VERSION, **model, "runs": runs | self._runs}, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            partly.replace(path)
        except OSError as error:
            raise ConfigError(f"privacy needs to record each step in {path}: {error.strerror}") from None


def refuse_mixed(checkpoint: Path) -> None:
    """A resume chooses among formats by its own settings, so the record might be for weights that it does not load."""
    if len(found := [name for name in _MODEL_FILES if (checkpoint / name).exists()]) > 1:
        raise ConfigError(
            f"{checkpoint} holds the weights of two jobs, in {' and '.join(found)}, so what privacy has been spent "
            "on it is not known: start from a saved model, and give each job an output_dir of its own"
        )


def _with_joined(jobs: set[str], records: list[Runs]) -> set[str]:
    """Jobs that meet in one module go on under one name, so an older file can have a run under another."""
    filed = {(name, run["job"]) for runs in records for name, run in runs.items()}
    ours = {name for name, job in filed if job in jobs}
    joined = jobs | {job for name, job in filed if name in ours}
    return jobs if joined == jobs else _with_joined(joined, records)


def _by_both_paths(folders: list[Path]) -> list[Path]:
    """A folder that is named through a symbolic link has two sets of folders above it, and either may be its run's."""
    return list(dict.fromkeys(path for folder in folders for path in (folder.absolute(), folder.resolve())))


def _model_in(folder: Path) -> Path | None:
    return next(filter(Path.exists, map(folder.joinpath, _MODEL_FILES)), None)


def _hash_of_model(folder: Path) -> str | None:
    if (path := _model_in(folder)) is None:
        return None
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def _read(path: Path) -> _File:
    try:
        found = json.loads(path.read_text())
        if found["version"] != _VERSION:
            raise FormatError(f"{path} has format version {found['version']}: upgrade fate-flashe to read it")
        _spendings(found["runs"].values())
        return _File(found["model"], found["runs"], found.get("weights", _ANY_WEIGHTS))
    except (FileNotFoundError, NotADirectoryError):
        return _File(None, {}, None)
    except (OSError, json.JSONDecodeError, KeyError, TypeError, AttributeError):
        raise FormatError(f"{path} is damaged, so what privacy has been spent is not known") from None


def _spendings(runs: Iterable[dict[str, Any]]) -> tuple[Spending, ...]:
    return tuple(Spending(float(run["noise"]), float(run["rate"]), int(run["steps"])) for run in runs if run["steps"])
