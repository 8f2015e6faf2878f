"""Makes the `Schedule`'s steps the only ones that transformers' training loop knows.

Left alone, that loop accumulates gradients across the end of an epoch, and so across a round, but
counts as if it dropped them. Its learning rate and its resumes then go wrong. So it is shown one
item for each optimizer step, and no accumulation.
"""

import copy
import inspect
import itertools
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau
from transformers import TrainingArguments
from transformers.trainer_utils import has_length

from federatedml.errors import ConfigError, DataError
from federatedml.framework.job import Schedule

NO_ROWS = "this site has no rows to train on: give it some, or leave it out of the job"


class Steps:
    """A data loader, step by step. With accumulation a step is a list of batches, and an epoch's last may be short."""

    def __init__(self, trainer: Any) -> None:
        rows = trainer.train_dataset
        if rows is None or not has_length(rows):
            raise ConfigError("a client needs a training set with a length, which is its weight in the average")
        if not len(rows):
            raise DataError(NO_ROWS)
        self._trainer = trainer
        self._batches: int = trainer.args.gradient_accumulation_steps
        self.loader = trainer.get_train_dataloader()
        if not has_length(self.loader):
            raise ConfigError("the training set's loader needs a length, from which steps and rounds are counted")
        if not len(self.loader):
            raise DataError(
                "this site has fewer rows than a batch, and dataloader_drop_last leaves it none: "
                "turn that off, or lower per_device_train_batch_size"
            )
        self.shuffled_by = torch.get_rng_state()  # the generator's state as this epoch began
        self._to_skip = 0

    def __len__(self) -> int:
        return math.ceil(len(self.loader) / self._batches)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def __iter__(self) -> Iterator[Any]:
        to_skip, self._to_skip = self._to_skip, 0
        if to_skip:
            with torch.random.fork_rng(devices=[]):
                torch.set_rng_state(self.shuffled_by)
                batches = iter(self.loader)
                deque(itertools.islice(batches, to_skip * self._batches), maxlen=0)
        else:
            self.shuffled_by, batches = torch.get_rng_state(), iter(self.loader)
        while step := list(itertools.islice(batches, self._batches)):
            yield step if self._batches > 1 else step[0]

    def resume_at(self, step: int, shuffled_by: torch.Tensor | None) -> None:
        """Go on in the middle of an epoch, in the order that it had."""
        self._to_skip = 0 if self._trainer.args.ignore_data_skip else step % len(self)
        if shuffled_by is not None:
            self.shuffled_by = shuffled_by

    @contextmanager
    def driving(self, arguments: TrainingArguments, schedule: Schedule) -> Iterator[TrainingArguments]:
        """Gives the loop's arguments. Meanwhile it calls the trainer's methods, a subclass's too, through us."""
        trainer, arguments = self._trainer, copy.copy(arguments)
        arguments.max_steps, arguments.gradient_accumulation_steps, arguments.ignore_data_skip = schedule.steps, 1, True
        stand_ins: dict[str, Any] = {"get_train_dataloader": lambda: self}
        if self._batches > 1:
            count_operations = trainer.floating_point_ops
            stand_ins["floating_point_ops"] = lambda step: sum(map(count_operations, step))
            stand_ins["training_step"] = partial(self._train_on, trainer.training_step)
        own = {name: vars(trainer)[name] for name in stand_ins if name in vars(trainer)}
        vars(trainer).update(stand_ins)
        trainer.accelerator.gradient_accumulation_steps = 1
        try:
            yield arguments
        finally:
            trainer.accelerator.gradient_accumulation_steps = self._batches
            for name in stand_ins:
                delattr(trainer, name)
            vars(trainer).update(own)

    def _train_on(self, training_step: Callable[..., Any], model: torch.nn.Module, step: list[Any]) -> Any:
        accelerator = self._trainer.accelerator
        accelerator.gradient_accumulation_steps = len(step)  # which it divides each batch's loss by
        loss = sum(training_step(model, batch) for batch in step)
        accelerator.gradient_accumulation_steps = 1
        return loss * self._batches / len(step)


def seek(scheduler: Any, step: int) -> None:
    """Put a learning-rate schedule where it would be after this many steps."""
    if isinstance(scheduler, ReduceLROnPlateau) or not hasattr(scheduler, "last_epoch"):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch takes a step without the optimizer for a mistake
        if isinstance(scheduler, LambdaLR):  # as all that transformers makes are
            scheduler.last_epoch = step - 1
        elif scheduler.last_epoch > step and "epoch" in inspect.signature(scheduler.step).parameters:
            scheduler.step(step)
        for _ in range(step - scheduler.last_epoch):
            scheduler.step()
