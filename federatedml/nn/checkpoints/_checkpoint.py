"""FATE's checkpoints, with a file or two more that say which round they follow. docs/wire-format.md specifies it."""

import copy
import json
import logging
import math
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from federatedml.encoding import Arrays
from federatedml.errors import FormatError
from federatedml.framework.job import Schedule
from federatedml.kernel import Array
from federatedml.nn import generators

logger = logging.getLogger(__name__)

_FILE, _VERSION = "flashe_state.npz", 1
_TRAINER_STATE = "trainer_state.json"
_AT_ROUND = "flashe_round.pt"
_IN_STOCK_FILES = {"scheduler", "rates", "random"}  # of a checkpoint that is saved just after its round

# The calls of `train` that led here, each with the last step that counts. Other runs may have left checkpoints too.
Lineage = list[tuple[str, int | None]]


@dataclass(frozen=True)
class Bookmark:
    """Where training stood just after a round, for checkpoints that are saved before the next."""

    round: int
    step: int
    steps_per_epoch: int
    shuffled_by: torch.Tensor
    progress: dict[str, Any]  # of the learning rate, the random numbers, and under fp16 the loss scale

    @classmethod
    def of(cls, round_index: int, step: int, steps: Any, trainer: Any) -> "Bookmark":
        optimizer, scheduler, scaler = trainer.optimizer, trainer.lr_scheduler, trainer.accelerator.scaler
        rates = [group["lr"] for group in optimizer.param_groups]
        state: dict[str, Any] = getattr(scheduler, "state_dict", dict)()
        state = copy.deepcopy(state, {id(scheduler): scheduler})  # a method among it would bring the model along
        progress = {"scheduler": state, "rates": rates, **generators.states_of(trainer.args.device)}
        if scaler is not None and scaler.is_enabled():
            progress["loss_scale"] = scaler.state_dict()
        return cls(round_index, step, len(steps), steps.shuffled_by, progress)

    def save(self, folder: Path, step_now: int, lineage: Lineage, stored: Arrays) -> None:
        epochs, into_epoch = divmod(self.step, self.steps_per_epoch)
        place = {"round": self.round, "step": self.step, "epochs": epochs, "into_epoch": into_epoch}
        facts = json.dumps({"version": _VERSION, **place, "lineage": lineage})
        np.savez(folder / _FILE, facts=facts, shuffled_by=self.shuffled_by.numpy(), **stored)
        if step_now != self.step or self.progress.keys() - _IN_STOCK_FILES:
            torch.save(self.progress, folder / _AT_ROUND)


def new_lineage(resumed_from: "Checkpoint | None") -> Lineage:
    earlier = resumed_from.runs() if resumed_from else {}
    return [*earlier.items(), (os.urandom(8).hex(), None)]


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's folder, and where in which run it was saved."""

    folder: Path
    trainer_state: Mapping[str, Any]
    facts: Mapping[str, Any] | None  # None if an earlier release or stock FATE wrote it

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
            return int(self.facts["epochs" if by_epoch else "step"])
        return math.ceil(round(self.trainer_state["epoch"], 9)) if by_epoch else self.step

    def resumed(self, schedule: Schedule) -> Schedule:
        count = self.count(schedule.by_epoch)
        rounds_done = self.facts["round"] if self.facts else math.ceil(count / schedule.every)
        step = count
        if schedule.by_epoch:  # a run may have ended in the middle of one
            into_epoch = self.facts["into_epoch"] if self.facts else 0
            step = count * schedule.steps_per_epoch + min(into_epoch, schedule.steps_per_epoch - 1)
        return replace(schedule, rounds_done=rounds_done, count_done=count, steps_done=step)

    def runs(self) -> dict[str, int]:
        """Up to which step each run is part of this checkpoint's past. The last is its own."""
        lineage = self.facts["lineage"] if self.facts else [("unknown", None)]
        return {run: self.step if step is None else step for run, step in lineage}

    def is_in_past_of(self, later: "Checkpoint") -> bool:
        return self.step <= later.runs().get(list(self.runs())[-1], -1)

    def rewind(self, step: int, optimizer: Any, scheduler: Any, scaler: Any) -> dict[str, Any] | None:
        """Put the learning rate and the loss scale where they were at that step. Returns the random states, if kept."""
        if not (self.folder / "optimizer.pt").exists():
            logger.warning("%s has no optimizer, so the run will not end where an unbroken one does", self.folder.name)
            skip_ahead(scheduler, step)
            return None
        if not (self.facts and (self.facts["step"] != self.step or (self.folder / _AT_ROUND).exists())):
            skip_ahead(scheduler, step - self.step)
            return None
        with _reading(self.folder):
            progress: dict[str, Any] = torch.load(self.folder / _AT_ROUND, map_location="cpu")
        if scaler is not None and "loss_scale" in progress:
            scaler.load_state_dict(progress["loss_scale"])
        scheduler.load_state_dict(progress["scheduler"])
        for group, rate in zip(optimizer.param_groups, progress["rates"], strict=True):
            group["lr"] = rate
        skip_ahead(scheduler, step - self.facts["step"])
        return progress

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
    """That checkpoint and the earlier ones of its run beside it, by count. Of several, the one nearest its round."""
    last = Checkpoint.read(latest)
    checkpoints = [last]
    for folder in folders_in(latest.parent):
        with suppress(FormatError):  # nobody asked for this one
            if (earlier := Checkpoint.read(folder)).step < last.step and earlier.is_in_past_of(last):
                checkpoints.append(earlier)

    def merit(checkpoint: Checkpoint) -> tuple[int, int]:
        return (checkpoint.facts["round"], -checkpoint.step) if checkpoint.facts else (-1, checkpoint.step)

    return {one.count(by_epoch): one for one in sorted(checkpoints, key=merit)}


def skip_ahead(scheduler: Any, steps: int) -> None:
    """Move a learning-rate schedule on by steps that were not made here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch takes a step without the optimizer for a mistake
        # transformers' schedules are of this kind. The rate is worked out afresh, for a run that was made longer.
        if isinstance(scheduler, LambdaLR):
            scheduler.last_epoch, steps = scheduler.last_epoch + max(0, steps) - 1, 1
        if not isinstance(scheduler, ReduceLROnPlateau):
            for _ in range(steps):
                scheduler.step()


def allowing_numpy() -> AbstractContextManager[Any]:
    """A checkpoint holds NumPy's generator state, which torch 2.6 and later refuse by default."""
    if not hasattr(torch.serialization, "safe_globals"):
        return nullcontext()
    parts: list[Any] = [np.empty(0).__reduce__()[0], np.ndarray, np.dtype, type(np.dtype(np.uint32))]
    return torch.serialization.safe_globals(parts)


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise FormatError(f"{folder} is no checkpoint, or is damaged ({type(error).__name__}): name another") from None
