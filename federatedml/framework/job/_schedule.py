"""The rest of `fed_args_conf`: which aggregator runs, and after which epochs or steps."""

import math
from dataclasses import dataclass

from federatedml.checks import choice
from federatedml.errors import ConfigError
from federatedml.framework.job._settings import STOCK_AGGREGATORS, Settings
from federatedml.secureprotol.schemes import SCHEMES


def parse_aggregator(aggregator: object, args: object) -> Settings | None:
    """Our settings, or None for one of FATE's own aggregators."""
    if choice("aggregator", aggregator, [*SCHEMES, *STOCK_AGGREGATORS]) in SCHEMES:
        return Settings.parse(aggregator, args)
    if args:
        raise ConfigError(f"FATE's own {aggregator} takes no aggregator_args: did you mean aggregator: flashe?")
    return None


def check_schedule(strategy: object, frequency: object) -> None:
    choice("aggregate_strategy", strategy, ("epoch", "steps"))
    if not ((type(frequency) is int and frequency > 0) or (isinstance(frequency, float) and 0 < frequency < 1)):
        raise ConfigError(f"aggregate_freq takes a whole number, or a share of training below 1, not {frequency!r}")


@dataclass(frozen=True)
class Schedule:
    """How long one client trains, and when its rounds fall. The training loop and the learning rate follow it.

    Every epoch ends with an optimizer step, and training always ends on a round. A `count` is of
    epochs or of steps, as `aggregate_strategy` says, and at each round it is alike at all clients.
    """

    by_epoch: bool
    frequency: float
    steps_per_epoch: int
    steps: int
    rounds_done: int = 0  # before this run, if it resumes
    count_done: int = 0
    steps_done: int = 0

    @classmethod
    def of(cls, strategy: str, frequency: float, steps_per_epoch: int, epochs: float, max_steps: int) -> "Schedule":
        steps = int(max_steps) if max_steps > 0 else math.ceil(round(epochs * steps_per_epoch, 9))
        return cls(strategy == "epoch", frequency, steps_per_epoch, steps)

    def __post_init__(self) -> None:
        if self.steps <= self.steps_done:
            raise ConfigError(
                "there is nothing left to train: raise num_train_epochs or max_steps, which count a checkpoint's too"
            )

    @property
    def total(self) -> int:
        return -(-self.steps // self.steps_per_epoch) if self.by_epoch else self.steps

    @property
    def every(self) -> int:
        return int(self.frequency) if self.frequency >= 1 else max(1, self.total // int(1 / self.frequency))

    @property
    def rounds(self) -> int:
        """The number of the last one."""
        return self.rounds_done + math.ceil((self.total - self.count_done) / self.every)

    def count_at(self, round_index: int) -> int:
        return min(self.total, self.count_done + (round_index - self.rounds_done) * self.every)

    def step_at(self, round_index: int) -> int:
        if round_index == self.rounds_done:
            return self.steps_done
        count = self.count_at(round_index)
        return min(self.steps, count * self.steps_per_epoch) if self.by_epoch else count
