"""Fits private steps to one call of `train`."""

from pathlib import Path
from typing import Any

from federatedml.errors import ConfigError
from federatedml.framework.job import Schedule, Site
from federatedml.nn.checkpoints import Checkpoint
from federatedml.nn.privacy import Ledger, PrivateTraining, refuse_mixed, refuse_own_sampling, refuse_uncovered
from federatedml.nn.training._steps import Steps


def privately(
    trainer: Any, site: Site, steps: Steps, schedule: Schedule, checkpoint: Checkpoint | None, recovery: Any
) -> PrivateTraining:
    refuse_uncovered(trainer.model, trainer.args, trainer.lr_scheduler, trainer.optimizer)
    refuse_own_sampling(steps.loader, trainer.train_dataset)
    if checkpoint:
        refuse_mixed(checkpoint.folder)
    # On Flow a rerun is the same job, even if it starts afresh, and each has an output folder of its own.
    task = [recovery.folder.parents[1]] if recovery.is_automatic else []
    origins = [checkpoint.folder, *task] if checkpoint else task
    ledger = Ledger(recovery.party, trainer.model, [Path(trainer.args.output_dir).absolute(), *task], origins)
    is_used = trainer.optimizer is not None and any(map(_has_stepped, trainer.optimizer.state.values()))
    if (checkpoint and not ledger.is_in(checkpoint.folder)) or (is_used and not ledger.covers_optimizer):
        raise ConfigError(
            "privacy cannot cover an optimizer that has seen rows without it: start from a saved model, with a new one"
        )
    if site.privacy and not all(map(ledger.is_in, ledger.inherited)):
        raise ConfigError(
            f"{site.path} sets a ceiling on privacy, and the model that this job starts from has no record of the "
            "privacy that it spent: start afresh, or load weights from other people's rows in model_conf"
        )
    private = PrivateTraining(trainer, ledger, steps.loader.collate_fn, schedule.steps - schedule.steps_done)
    steps.own_step = private.step
    return private


def _has_stepped(state: dict[str, Any]) -> bool:
    return bool(state.get("step", len(state)))  # some optimizers make their state at once
