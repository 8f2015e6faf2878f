"""What one call of `train` settles before its loop begins."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from transformers import EarlyStoppingCallback

from federatedml.errors import ConfigError
from federatedml.framework.client import Resume
from federatedml.framework.job import Schedule, Settings, Site
from federatedml.nn.checkpoints import Checkpoint, Lineage, Recovery, new_lineage
from federatedml.nn.privacy import PrivateTraining
from federatedml.nn.training._arguments import as_trained, refuse_unsupported, schedule_of
from federatedml.nn.training._private import privately
from federatedml.nn.training._proximal import Proximal
from federatedml.nn.training._steps import Steps

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunPlan:
    """A run's settings and schedule, where in that it begins, and the helpers that it needs."""

    settings: Settings
    site: Site
    steps: Steps
    schedule: Schedule
    resume: Resume | None
    checkpoint: Checkpoint | None
    lineage: Lineage
    recovery: Recovery | None  # at a party's first process
    private: PrivateTraining | None
    proximal: Proximal

    @contextmanager
    def running(self) -> Iterator[str | None]:
        """Gives the checkpoint for the loop to load. What was kept against a crash goes once the run has succeeded."""
        if self.checkpoint is None:
            yield None
        else:
            with self.checkpoint.at_step(self.schedule.steps_done) as folder:
                yield folder
        if self.recovery:
            self.recovery.discard()


def refuse_unshared(trainer: Any) -> None:
    """Whatever would make one site train or stop on its own."""
    refuse_unsupported(
        {**vars(trainer.args), "deepspeed": trainer.is_deepspeed_enabled, "fsdp": trainer.is_fsdp_enabled}
    )
    if any(isinstance(callback, EarlyStoppingCallback) for callback in trainer.callback_handler.callbacks):
        raise ConfigError("EarlyStoppingCallback sees one site's rows: set patience in aggregator_args instead")


def plan_run(
    trainer: Any,
    fed_args: Any,
    settings: Settings,
    site: Site,
    checkpoint: Checkpoint | None,
    recovery: Recovery | None,
) -> RunPlan:
    steps, resume = Steps(trainer), None
    schedule = schedule_of(fed_args, trainer.args, len(steps))
    if checkpoint:
        schedule, stored = checkpoint.resumed(schedule), checkpoint.arrays()
        resume = Resume(schedule.rounds_done, stored)
        steps.resume_at(schedule.steps_done, torch.from_numpy(stored["shuffled_by"]) if stored else None)
        logger.info("resuming after round %d, from %s", resume.round, checkpoint.folder.name)
    private = privately(trainer, site, steps, schedule, checkpoint, recovery) if settings.privacy else None
    if private:
        private.rehearse(settings.setup_timeout / 4)  # the others are waiting
    settings, proximal = as_trained(settings, fed_args, trainer.args), Proximal(settings.proximal_mu, trainer.optimizer)
    return RunPlan(
        settings, site, steps, schedule, resume, checkpoint, new_lineage(checkpoint), recovery, private, proximal
    )
