"""What a site has spent. It is written before each step, and apart from checkpoints, which a resume winds back."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch

from federatedml.errors import ConfigError, FormatError
from federatedml.nn.privacy._accountant import Spending

_VERSION = 1
Runs = dict[str, dict[str, Any]]  # by a random id: its `job`, and its `noise`, `rate` and `steps`

_inherited: WeakKeyDictionary[torch.nn.Module, list[Path]] = WeakKeyDictionary()
_trained: WeakKeyDictionary[torch.nn.Module, Runs] = WeakKeyDictionary()  # by earlier calls of `train`


def inherit_ledger(module: torch.nn.Module, saved_model: Path) -> None:
    """What was spent on a saved model is spent on all that is trained from it."""
    _inherited.setdefault(module, []).append(saved_model)


class Ledger:
    """A folder's file has every run that wrote there. Runs that go on from one another have the same `job`.

    The last job in a folder's file is the one that its model belongs to.
    """

    def __init__(self, party: str, module: torch.nn.Module, homes: list[Path], origins: list[Path]) -> None:
        """It is kept in all of `homes`, and goes on from the last job of each of `origins`."""
        self._name, self._homes = f"flashe_privacy_{party.replace(' ', '-')}.json", homes
        origins = [*origins, *_inherited.get(module, [])]
        before = _trained.get(module, {})
        jobs = {[*runs.values()][-1]["job"] for runs in [before, *map(self._read, origins)] if runs}
        self._kept = {home: self._read(home) for home in homes}
        nearby = [*(parent for folder in origins for parent in (folder, folder.parent)), *homes]
        self._id = os.urandom(8).hex()
        job = min(jobs, default=self._id)
        self._runs: Runs = {}
        for name, run in (item for runs in [before, *map(self._read, nearby)] for item in runs.items()):
            if run["job"] in jobs and run["steps"] >= self._runs.get(name, run)["steps"]:
                self._runs[name] = {**run, "job": job}
        self.earlier = _spendings(self._runs.values())
        self._own: dict[str, Any] = {"job": job, "noise": 0.0, "rate": 0.0, "steps": 0}
        self._runs[self._id] = self._own
        _trained[module] = self._runs

    def is_in(self, folder: Path) -> bool:
        return bool(self._read(folder))

    def spend(self, noise: float, rate: float) -> Spending:
        """One step more. Returns all that this run has spent."""
        self._own.update(noise=noise, rate=rate, steps=self._own["steps"] + 1)
        for home in self._homes:
            self.save_in(home)
        return Spending(noise, rate, self._own["steps"])

    def save_in(self, folder: Path) -> None:
        others = {name: run for name, run in self._kept.get(folder, {}).items() if name not in self._runs}
        path, partly = folder / self._name, folder / f"{self._name}.partly"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with partly.open("w") as file:
                json.dump({"version": _VERSION, "runs": others | self._runs}, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            partly.replace(path)
        except OSError as error:
            raise ConfigError(f"privacy needs to record each step in {path}: {error.strerror}") from None

    def _read(self, folder: Path) -> Runs:
        try:
            found = json.loads((path := folder / self._name).read_text())
            if found["version"] != _VERSION:
                raise FormatError(f"{path} has format version {found['version']}: upgrade fate-flashe to read it")
            runs: Runs = found["runs"]
            _spendings(runs.values())
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, json.JSONDecodeError, KeyError, TypeError, AttributeError):
            raise FormatError(f"{path} is damaged, so what privacy has been spent is not known") from None
        return runs


def _spendings(runs: Iterable[dict[str, Any]]) -> tuple[Spending, ...]:
    return tuple(Spending(float(run["noise"]), float(run["rate"]), int(run["steps"])) for run in runs if run["steps"])
