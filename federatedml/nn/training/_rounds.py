"""The trainer callback that runs rounds. It stands in for three of FATE's own.

FATE's alignment callback tells the arbiter each client's steps per epoch, its federation callback
has the arbiter learn the loss, and its loss callback would draw a second series on Board's chart.
"""

from dataclasses import dataclass
from typing import Any

import torch
from fate.ml.nn.trainer.trainer_base import FedArguments
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from federatedml.errors import ConfigError
from federatedml.framework.client import Resume
from federatedml.framework.job import Schedule, Settings
from federatedml.nn.privacy import PrivateTraining
from federatedml.nn.training._checkpoints import Bookmark, Checkpoint, Lineage
from federatedml.nn.training._proximal import Proximal
from federatedml.nn.training._recovery import Recovery
from federatedml.nn.training._steps import Steps, skip_ahead


@dataclass(frozen=True)
class RunPlan:
    """What one call of `train` has settled before its loop begins."""

    steps: Steps
    schedule: Schedule
    resume: Resume | None
    checkpoint: Checkpoint | None
    lineage: Lineage
    recovery: Recovery | None  # at a party's first process
    settings: Settings
    private: PrivateTraining | None
    proximal: Proximal


class RoundCallback(TrainerCallback):  # type: ignore[misc]
    def __init__(self, trainer: Any, fed_args: FedArguments) -> None:
        self._trainer, self._fed_args = trainer, fed_args
        self.course: RunPlan | None = None  # None outside federated training
        self.bookmark: Bookmark | None = None
        self._random_state: torch.Tensor | None = None
        self._count = 0
        self._round_began = True
        self._has_news = False

    def take_news(self) -> bool:
        """Whether a round has ended since this was last asked, and is not the last."""
        has_news, self._has_news = self._has_news, False
        return has_news

    def put_off_stop(self, course: RunPlan, state: TrainerState, control: TrainerControl) -> None:
        """A callback's wish to stop goes to all sites with the next round, which is then the last."""
        aggregator = self._trainer.aggregator
        if control.should_training_stop and not aggregator.finished and state.global_step < course.schedule.steps:
            aggregator.wants_to_stop, control.should_training_stop = True, False

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.course is None:
            return
        trainer, self._count = self._trainer, self.course.schedule.count_done
        trainer.callback_handler.train_dataloader = self.course.steps.loader
        if checkpoint := self.course.checkpoint:
            self._random_state = checkpoint.rewind(state.global_step, kw["optimizer"], kw["lr_scheduler"])
        trainer.aggregator = trainer.init_aggregator(trainer.ctx, self._fed_args)
        if self.course.recovery:
            self.course.recovery.begin(checkpoint.folder if checkpoint else None)
        self._mark()

    def on_random_state_loaded(self) -> None:
        """The loop has loaded a checkpoint's, which may be from later than its round."""
        if self._random_state is not None:
            torch.set_rng_state(self._random_state)
        self._random_state = None
        self._mark()

    def on_epoch_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        self.on_step_begin(args, state, control)

    def on_step_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        """Evaluating and saving between rounds do not count as training time."""
        if self.course and self._round_began:
            self._trainer.aggregator.start_clock()
            self._round_began = False

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.course and self.course.schedule.by_epoch:
            self._advance(self.course.schedule, state, control, kw)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.course is None:
            return
        state.epoch = state.global_step / len(self.course.steps)  # the loop does not know what a resume skipped
        if not self.course.schedule.by_epoch:
            self._advance(self.course.schedule, state, control, kw)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.course is None:
            return
        if not self._trainer.aggregator.finished:
            raise ConfigError(
                f"training stopped before round {self._trainer.aggregator.round + 1} on this client alone: "
                "the training set does not have the length that it claims"
            )

    def _mark(self) -> None:
        trainer = self._trainer
        if self.course:
            done = trainer.aggregator.round
            self.course.proximal.anchor(trainer.aggregator.model)
            step = self.course.schedule.step_at(done)
            self.bookmark = Bookmark.of(done, step, self.course.steps, trainer.optimizer, trainer.lr_scheduler)

    def _advance(self, schedule: Schedule, state: TrainerState, control: TrainerControl, kw: dict[str, Any]) -> None:
        trainer, aggregator = self._trainer, self._trainer.aggregator
        self._count += 1
        due = aggregator.round + 1
        if self._count < schedule.count_at(due):
            return
        aggregator.wants_to_stop |= control.should_training_stop and state.global_step < schedule.steps
        trainer.on_federation(
            trainer.ctx.sub_ctx("aggregation").indexed_ctx(aggregator.round),
            aggregator,
            self._fed_args,
            trainer.args,
            model=kw["model"],
            optimizer=kw["optimizer"],
            scheduler=kw["lr_scheduler"],
            dataloader=(kw["train_dataloader"],),
            control=control,
            state=state,
        )
        self._round_began, self._has_news = True, not aggregator.finished
        if aggregator.round > due:  # it caught up, and goes on at the others' step and learning rate
            skip_ahead(kw["lr_scheduler"], schedule.step_at(aggregator.round) - state.global_step)
            self._count, state.global_step = schedule.count_at(aggregator.round), schedule.step_at(aggregator.round)
        self._mark()
        if aggregator.finished:
            control.should_training_stop = True
