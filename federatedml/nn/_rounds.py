"""The trainer callback that runs rounds. It stands in for three of FATE's own.

FATE's alignment callback tells the arbiter each client's steps per epoch, its federation callback
has the arbiter learn the loss, and its loss callback would draw a second series on Board's chart.
"""

from typing import Any

from fate.ml.nn.trainer.trainer_base import FedArguments
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_utils import has_length

from federatedml.errors import ConfigError
from federatedml.framework.job import Schedule


class RoundCallback(TrainerCallback):  # type: ignore[misc]
    def __init__(self, trainer: Any, fed_args: FedArguments) -> None:
        self._trainer, self._fed_args = trainer, fed_args
        self._by_epoch = self._fed_args.aggregate_strategy == "epoch"
        self._count = 0
        self._round_began = True
        self.schedule = Schedule(0, 1, 1)

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        trainer, loader = self._trainer, kw["train_dataloader"]
        if trainer.local_mode:
            return
        if args.world_size > 1 or args.deepspeed:
            raise ConfigError("a party must train in one process: DeepSpeed and torch.distributed are not supported")
        if args.load_best_model_at_end:
            raise ConfigError("load_best_model_at_end would leave each client with a model of its own: turn it off")
        if not has_length(loader):
            raise ConfigError("the training set needs a length, which is its weight in the average")
        done, total = state.global_step, state.max_steps
        if self._by_epoch:
            done, total = done // max(1, len(loader) // args.gradient_accumulation_steps), state.num_train_epochs
            if args.gradient_accumulation_steps > 1 and args.max_steps <= 0:
                # The trainer undercounts accumulated steps, and would stop some clients epochs early.
                state.max_steps = total * len(loader)
        self._count, self.schedule = done, Schedule.of(self._fed_args.aggregate_freq, done, total)
        trainer.aggregator = trainer.init_aggregator(trainer.ctx, self._fed_args)

    def on_epoch_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        self.on_step_begin(args, state, control)

    def on_step_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        """Evaluating and saving between rounds do not count as training time."""
        if self._round_began and not self._trainer.local_mode:
            self._trainer.aggregator.start_clock()
            self._round_began = False

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self._by_epoch:
            self._advance(args, state, control, kw)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if not self._by_epoch:
            self._advance(args, state, control, kw)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kw: Any) -> None:
        if self._trainer.local_mode:
            return
        if not self._trainer.aggregator.finished:
            raise ConfigError("training stopped early on this client alone: remove the callback that stopped it")
        self._trainer.aggregator.finish()

    def _advance(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, kw: dict[str, Any]
    ) -> None:
        trainer = self._trainer
        self._count += 1
        if trainer.local_mode or not self.schedule.is_due(self._count):
            return
        trainer.on_federation(
            trainer.ctx.sub_ctx("aggregation").indexed_ctx(trainer.aggregator.last_round.round),
            trainer.aggregator,
            self._fed_args,
            args,
            model=kw["model"],
            optimizer=kw["optimizer"],
            scheduler=kw["lr_scheduler"],
            dataloader=(kw["train_dataloader"],),
            control=control,
            state=state,
        )
        self._round_began = True
        if trainer.aggregator.finished:  # a client that caught up has epochs left over
            control.should_training_stop = True
