"""FATE's checkpoints, with one more file that says which round they follow. docs/wire-format.md specifies it."""

import json
import math
import re
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from federatedml.encoding import Arrays
from federatedml.errors import FormatError
from federatedml.framework.job import Schedule
from federatedml.kernel import Array
from federatedml.nn._steps import Steps

_FILE, _VERSION = "flashe_state.npz", 1
_TRAINER_STATE = "trainer_state.json"


def save_round(folder: Path, round_index: int, step: int, steps: Steps, stored: Arrays) -> None:
    """`step` is the one after which that round came."""
    facts = {"version": _VERSION, "round": round_index, "step": step, "epochs": math.ceil(step / len(steps))}
    np.savez(folder / _FILE, facts=json.dumps(facts), shuffled_by=steps.shuffled_by.numpy(), **stored)


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    trainer_state: Mapping[str, Any]
    facts: Mapping[str, int] | None  # None if an earlier release or stock FATE wrote it

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint":
        with _reading(folder):
            trainer_state, facts = json.loads((folder / _TRAINER_STATE).read_text()), None
            if (folder / _FILE).exists():
                with np.load(folder / _FILE, allow_pickle=False) as file:
                    facts = json.loads(file["facts"].item())
        if facts and facts["version"] != _VERSION:
            raise FormatError(f"{folder} has format version {facts['version']}: upgrade fate-flashe to resume from it")
        return cls(folder, trainer_state, facts)

    @property
    def step(self) -> int:
        return int(self.trainer_state["global_step"])

    def count(self, by_epoch: bool) -> int:
        """The epochs or steps that a run from here has behind it."""
        if self.facts:
            return self.facts["epochs" if by_epoch else "step"]
        return math.ceil(round(self.trainer_state["epoch"], 9)) if by_epoch else self.step

    def resumed(self, schedule: Schedule) -> Schedule:
        count = self.count(schedule.by_epoch)
        rounds_done = self.facts["round"] if self.facts else math.ceil(count / schedule.every)
        return replace(schedule, rounds_done=rounds_done, count_done=count)

    def arrays(self) -> dict[str, Array] | None:
        if self.facts is None:
            return None
        with _reading(self.folder), np.load(self.folder / _FILE, allow_pickle=False) as file:
            return dict(file)

    @contextmanager
    def at_step(self, step: int) -> Iterator[str]:
        """A view of this checkpoint in which the trainer finds that it has made `step` steps."""
        with tempfile.TemporaryDirectory(prefix="flashe-") as view:
            for path in self.folder.resolve().iterdir():
                if path.name != _TRAINER_STATE:
                    Path(view, path.name).symlink_to(path)
            Path(view, _TRAINER_STATE).write_text(json.dumps({**self.trainer_state, "global_step": step}))
            yield view


def folders_in(parent: Path) -> list[Path]:
    """Oldest first. One that was being written when its site was killed has another name."""
    found = [path for path in parent.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("checkpoint-")))


def up_to(latest: Path, by_epoch: bool) -> dict[int, Checkpoint]:
    """That checkpoint and the earlier ones beside it, by count. Of several, the one nearest its round."""
    last = Checkpoint.read(latest)
    checkpoints = [last]
    for folder in folders_in(latest.parent):
        with suppress(FormatError):  # nobody asked for this one
            if (earlier := Checkpoint.read(folder)).step < last.step:
                checkpoints.append(earlier)

    def distance(checkpoint: Checkpoint) -> int:
        return checkpoint.step - checkpoint.facts["step"] if checkpoint.facts else last.step - checkpoint.step

    return {one.count(by_epoch): one for one in sorted(checkpoints, key=distance, reverse=True)}


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise FormatError(f"{folder} is no checkpoint, or is damaged ({type(error).__name__}): name another") from None
