"""Makes the `Schedule`'s steps the only ones that transformers' training loop knows.

Left alone, that loop accumulates gradients across the end of an epoch, and so across a round, but
counts as if it dropped them. Its learning rate and its resumes then go wrong. So it is shown one
item for each optimizer step, and no accumulation.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from transformers import TrainingArguments
from transformers.trainer_utils import has_length

from federatedml.errors import ConfigError, TrainingDataError
from federatedml.framework.job import Schedule

NO_ROWS = "this site has no rows to train on: give it some, or leave it out of the job"


class Steps:
    """A data loader, step by step. With accumulation a step is a list of batches, and an epoch's last may be short."""

    def __init__(self, trainer: Any) -> None:
        rows = trainer.train_dataset
        if rows is None or not has_length(rows):
            raise ConfigError("a client needs a training set with a length, which is its weight in the average")
        if not len(rows):
            raise TrainingDataError(NO_ROWS)
        self._trainer = trainer
        self._batches: int = trainer.args.gradient_accumulation_steps
        self.loader = trainer.get_train_dataloader()
        if not has_length(self.loader):
            raise ConfigError("the training set's loader needs a length, from which steps and rounds are counted")
        if not len(self.loader):
            raise TrainingDataError(
                "this site has fewer rows than a batch, and dataloader_drop_last leaves it none: "
                "turn that off, or lower per_device_train_batch_size"
            )
        self.shuffled_by = torch.get_rng_state()  # the generator's state as this epoch began
        self._to_skip = 0
        self.own_step: Callable[..., Any] | None = None  # stands in for `training_step`, and draws its own rows

    def __len__(self) -> int:
        return math.ceil(len(self.loader) / self._batches)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def __iter__(self) -> Iterator[Any]:
        to_skip, self._to_skip = self._to_skip, 0
        if self.own_step:
            yield from ({} for _ in range(to_skip, len(self)))
            return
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
    def driving(self, schedule: Schedule) -> Iterator["_LoopArguments"]:
        """Gives the loop's arguments. Meanwhile it calls the trainer's methods, a subclass's too, through us."""
        trainer = self._trainer
        get_loader, count_tokens = trainer.get_train_dataloader, trainer.num_tokens
        for_the_loop = [self]  # which asks first; hooks that ask later get batches
        stand_ins: dict[str, Any] = {
            "get_train_dataloader": lambda: for_the_loop.pop() if for_the_loop else get_loader(),
            "num_tokens": lambda loader, *limit: count_tokens(self.loader if loader is self else loader, *limit),
        }
        if self.own_step:
            stand_ins |= {"training_step": self.own_step, "floating_point_ops": lambda nothing: 0}
        elif self._batches > 1:
            stand_ins["floating_point_ops"] = partial(_summed, trainer.floating_point_ops)
            stand_ins["training_step"] = partial(self._train_on, trainer.training_step)
        own = {name: vars(trainer)[name] for name in stand_ins if name in vars(trainer)}
        vars(trainer).update(stand_ins)
        trainer.accelerator.gradient_accumulation_steps = 1
        try:
            yield _LoopArguments(
                trainer.args, max_steps=schedule.steps, gradient_accumulation_steps=1, ignore_data_skip=True
            )
        finally:
            self._divide_losses_by(self._batches)
            for name in stand_ins:
                delattr(trainer, name)
            vars(trainer).update(own)

    def _train_on(self, training_step: Callable[..., Any], model: torch.nn.Module, step: list[Any]) -> Any:
        trainer, (*earlier, last), loss = self._trainer, step, 0
        self._divide_losses_by(len(step))
        for batch in earlier:
            with trainer.accelerator.no_sync(model):
                loss += training_step(model, batch)
            trainer.control = trainer.callback_handler.on_substep_end(trainer.args, trainer.state, trainer.control)
        loss += training_step(model, last)
        trainer.args.gradient_accumulation_steps, trainer.accelerator.gradient_accumulation_steps = self._batches, 1
        return loss

    def _divide_losses_by(self, batches: int) -> None:
        self._trainer.args.gradient_accumulation_steps = self._trainer.accelerator.gradient_accumulation_steps = batches


class _LoopArguments:
    """The trainer's own arguments, which hooks may change as it runs, with a few laid over them."""

    def __init__(self, arguments: TrainingArguments, **overlay: Any) -> None:
        vars(self).update(overlay, _arguments=arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_arguments"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._arguments, name, value)


def _summed(count: Callable[[Any], int], step: list[Any]) -> int:
    return sum(map(count, step))
