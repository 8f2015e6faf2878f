"""Private steps in place of a trainer's own. docs/privacy.md has the guarantee and its argument."""

import logging
import math
import random
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from accelerate.utils import send_to_device

from federatedml.encoding import Step, add_noise
from federatedml.errors import ConfigError
from federatedml.framework.job import Plan
from federatedml.kernel import Array
from federatedml.nn import generators
from federatedml.nn.model import TorchModel
from federatedml.nn.privacy._accountant import Spending, epsilon_of, noise_for, rough_epsilon
from federatedml.nn.privacy._constants import Constants
from federatedml.nn.privacy._gradients import ClippedSum
from federatedml.nn.privacy._ledger import Ledger
from federatedml.nn.privacy._refusals import refuse_uncovered, refuse_unfrozen
from federatedml.nn.privacy._rehearsal import Rehearsal
from federatedml.nn.privacy._rows import Rows, checkpointed, overriding
from federatedml.secureprotol.prf import private_random

logger = logging.getLogger(__name__)

_SAVED_BY_CHECKPOINTING = 8  # times the activations' memory, roughly
_TWISTER = slice(24, 24 + 8 * 624)  # its words in torch's generator state, whose layout checkpoints fix


class PrivateTraining:
    """DP-SGD for one run: Poisson sampling, clipped gradients, Gaussian noise, and the record of what is spent."""

    def __init__(self, trainer: Any, ledger: Ledger, collate: Callable[[list[Any]], Any], steps: int) -> None:
        self._trainer, self.ledger, self._steps = trainer, ledger, steps
        self._rows = Rows(trainer.train_dataset, collate, self._loss_of)
        self._waiting: Step | None = None

    def rehearse(self, seconds: float) -> None:
        """Before set-up. A model that has been through a job may be a peer's forgery, so then no row can refuse it."""
        model, arguments = self._trainer.model, self._trainer.args
        shared, batch_size = TorchModel(model), arguments.train_batch_size
        self._trained = [one for one in shared.entries(shared.names("parameter")).values() if one.numel()]
        is_coarse = arguments.bf16 or any(one.element_size() == 2 for one in model.parameters())
        if arguments.gradient_checkpointing or checkpointed(model):
            batch_size = max(1, batch_size // _SAVED_BY_CHECKPOINTING)
        with _secret_seeds(arguments.device), overriding(checkpointed(model)):
            rehearsal = Rehearsal(model, self._trained, self._rows, batch_size, is_coarse)
            self._most = rehearsal.run(self._new_constants(), seconds, forgives_rows=self.ledger.follows_a_job)

    def begin(self, plan: Plan, all_rows: float, step_rows: int) -> float:
        """Once set-up has given the first weights, and the number of all sites' rows. Returns the noise."""
        trainer, budget, rows = self._trainer, plan.settings.privacy or {}, len(self._trainer.train_dataset)
        refuse_uncovered(trainer.model, trainer.args)  # again, now that the model holds the leader's weights
        self._delta, self._clip, self._grid = budget["delta"], budget["clip"], plan.coding.grid
        self._is_distributed = plan.protection.distributes_noise
        self._rate = min(
            1.0, plan.clients * step_rows / max(all_rows, rows) if self._is_distributed else step_rows / rows
        )
        self.noise = noise_for(budget["epsilon"], self._delta, self._rate, self._steps, self.ledger.earlier)
        self._spent = Spending(self.noise, self._rate, 0)
        stateful = {"model": trainer.model, "loss": getattr(trainer, "loss_func", None)}
        state = torch.nn.ModuleDict({name: one for name, one in stateful.items() if isinstance(one, torch.nn.Module)})
        at_once = _group_size(self._rate * rows, self._most)
        self._sum = ClippedSum(state, self._trained, self._rows, self._clip, self._grid, at_once)
        self._constants = self._new_constants()
        logger.info(
            "privacy: noise of %.3f times the clip, for %d steps at a sampling rate of %.3g; %s",
            *(self.noise, self._steps, self._rate, plan.protection.noise_advice),
        )
        if self._delta * rows >= 1:
            logger.warning("delta is not small beside one in this site's %d rows: some could leak outright", rows)
        return self.noise

    @property
    def epsilon(self) -> float:
        """What has been spent, or a little more until the end, since the tight bound is too slow for every round."""
        so_far, in_all = (
            (*self.ledger.earlier, self._spent._replace(steps=n)) for n in (self._spent.steps, self._steps)
        )
        return min(rough_epsilon(so_far, self._delta), epsilon_of(in_all, self._delta))

    def step(self, wrapped: torch.nn.Module, nothing: Any) -> torch.Tensor:
        """Stands in for `training_step`. It gives no loss, which would end up in logs and checkpoints."""
        trainer, rows = self._trainer, self._trainer.train_dataset
        if self._spent.steps >= self._steps:
            raise ConfigError("training has gone on beyond the steps that its noise was worked out for")
        # The loop or a callback can make or change the optimizer at any time.
        refuse_uncovered(trainer.model, trainer.args, trainer.lr_scheduler, trainer.optimizer)
        refuse_unfrozen(trainer.model, self._trained)
        self._spent = self.ledger.spend(self.noise, self._rate)
        trainer.model.train()
        drawn = draw(len(rows), self._rate)
        with _secret_seeds(trainer.args.device), overriding(checkpointed(trainer.model)):
            gradient = self._sum(drawn).cpu().numpy()
        trainer.model.zero_grad()  # the optimizer may find no gradient but the noisy one
        # To hash a large frozen base at every step would take too long. It is checked at steps 1, 2, 4 and so on.
        self._constants.require_same(not self._constants.has_large_base or self._spent.steps.bit_count() == 1)
        expected = self._rate * len(rows)
        if self._is_distributed:
            rates = [group["lr"] for group in trainer.optimizer.param_groups]
            self._waiting = Step(gradient, expected, lambda mean: self._take(mean, rates))
        else:
            add_noise(gradient, self.noise * self._grid)
            self._set(gradient, 1 / (self._grid * expected))
        return torch.zeros((), device=trainer.args.device)

    def take_waiting(self) -> Step | None:
        step, self._waiting = self._waiting, None
        return step

    def finish(self) -> None:
        """Before the closing, whose hashes would tell of a change."""
        self._constants.require_same()

    def _loss_of(self, batch: Any) -> torch.Tensor:
        trainer = self._trainer
        with trainer.compute_loss_context_manager():
            loss: torch.Tensor = trainer.compute_loss(trainer.model, send_to_device(batch, trainer.args.device))
        return loss

    def _set(self, total: Array, to_mean: float) -> None:
        parts = torch.from_numpy(total).split([one.numel() for one in self._trained])
        for parameter, part in zip(self._trained, parts, strict=True):
            parameter.grad = part.mul_(to_mean * self._clip).view(parameter.shape).to(parameter)

    def _take(self, mean: Array, rates: list[float]) -> None:
        """The loop's own step found no gradients, and has moved the learning rate on."""
        trainer = self._trainer
        groups, limit = trainer.optimizer.param_groups, trainer.args.max_grad_norm
        self._set(mean, 1)
        if limit:
            torch.nn.utils.clip_grad_norm_(self._trained, limit)
        later = [group["lr"] for group in groups]
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate
        trainer.optimizer.step()
        for group, rate in zip(groups, later, strict=True):
            group["lr"] = rate
        trainer.model.zero_grad()

    def _new_constants(self) -> Constants:
        return Constants(self._trainer.model, getattr(self._trainer, "loss_func", None))


def draw(rows: int, rate: float) -> list[int]:
    """Poisson sampling, in a secret order. In a fixed one, a row more would move every later row to another slot."""
    lots = private_random(rows, np.dtype("<u8"))
    drawn = np.flatnonzero(lots * 2.0**-64 <= rate)
    return list(map(int, drawn[lots[drawn].argsort()]))


def _group_size(expected: float, most: int) -> int:
    """The fewest groups that hold nearly every draw, with the fewest empty slots."""
    slots = expected + 2 * math.sqrt(expected)
    return most and math.ceil(slots / math.ceil(slots / most))


@contextmanager
def _secret_seeds(device: torch.device) -> Iterator[None]:
    """Were dropout's masks known, one row more would shift every later row's."""
    python, numpy = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())), generators.keeping(device):
        seed = torch.default_generator.manual_seed if device.type == "cpu" else torch.manual_seed  # which is slow
        seed(secrets.randbits(63))
        state = torch.get_rng_state()  # on a CPU only 32 bits of a seed count
        state.numpy()[_TWISTER].view(np.uint64)[:] = private_random(624, np.dtype("<u4"))
        torch.set_rng_state(state)
        random.seed()
        np.random.seed()
        yield
    random.setstate(python)
    np.random.set_state(numpy)
