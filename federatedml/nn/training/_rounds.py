"""The trainer callback that runs rounds. It stands in for three of FATE's own.

FATE's alignment callback tells the arbiter each client's steps per epoch, its federation callback
has the arbiter learn the loss, and its loss callback would draw a second series on Board's chart.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fate.ml.nn.trainer.trainer_base import FedArguments
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from federatedml.errors import ConfigError
from federatedml.framework.job import Schedule
from federatedml.nn import generators
from federatedml.nn.checkpoints import Bookmark, skip_ahead
from federatedml.nn.training._run import RunPlan


class RoundCallback(TrainerCallback):  # type: ignore[misc]
    """Sets the aggregator up as training begins, and calls it whenever the schedule has a round."""

    def __init__(self, trainer: Any, fed_args: FedArguments) -> None:
        self._trainer, self._fed_args = trainer, fed_args
        self.run: RunPlan | None = None  # None outside federated training
        self.bookmark: Bookmark | None = None
        self._random_state: dict[str, Any] | None = None
        self._count = 0
        self._round_began = True
        self._has_news = False

    @contextmanager
    def following(self, run: RunPlan) -> Iterator[None]:
        self.run = run
        try:
            yield
        finally:
            self.run = None

    def take_news(self) -> bool:
        """Whether a round has ended since this was last asked, and is not the last."""
        has_news, self._has_news = self._has_news, False
        return has_news

    def put_off_stop(self, run: RunPlan, state: TrainerState, control: TrainerControl) -> None:
        """A callback's wish to stop goes to all sites with the next round, which is then the last."""
        aggregator = self._trainer.aggregator
        if control.should_training_stop and not aggregator.finished and state.global_step < run.schedule.steps:
            aggregator.wants_to_stop, control.should_training_stop = True, False

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.run is None:
            return
        trainer, self._count = self._trainer, self.run.schedule.count_done
        trainer.callback_handler.train_dataloader = self.run.steps.loader
        if checkpoint := self.run.checkpoint:
            loaded = kw["optimizer"], kw["lr_scheduler"], trainer.accelerator.scaler
            self._random_state = checkpoint.rewind(state.global_step, *loaded)
        trainer.aggregator = trainer.init_aggregator(trainer.ctx, self._fed_args)
        if self.run.recovery:
            self.run.recovery.begin(checkpoint.folder if checkpoint else None)
        self._mark()

    def on_random_state_loaded(self) -> None:
        """The loop has loaded a checkpoint's, which may be from later than its round."""
        if self._random_state is not None:
            generators.restore(self._random_state, self._trainer.args.device)
        self._random_state = None
        self._mark()

    def on_epoch_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        self.on_step_begin(args, state, control)

    def on_step_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        """Evaluating and saving between rounds do not count as training time."""
        if self.run and self._round_began:
            self._trainer.aggregator.start_clock()
            self._round_began = False

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.run and self.run.schedule.by_epoch:
            self._advance(self.run.schedule, state, control, kw)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.run is None:
            return
        state.epoch = state.global_step / len(self.run.steps)  # the loop does not know what a resume skipped
        if not self.run.schedule.by_epoch:
            self._advance(self.run.schedule, state, control, kw)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self.run is None:
            return
        if not self._trainer.aggregator.finished:
            raise ConfigError(
                f"training stopped before round {self._trainer.aggregator.round + 1} on this client alone: "
                "the training set does not have the length that it claims"
            )

    def _mark(self) -> None:
        trainer = self._trainer
        if self.run:
            done = trainer.aggregator.round
            self.run.proximal.anchor(trainer.aggregator.model)
            step = self.run.schedule.step_at(done)
            self.bookmark = Bookmark.of(done, step, self.run.steps, trainer)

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
