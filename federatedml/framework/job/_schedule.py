"""The rest of `fed_args_conf`: which aggregator runs, and after which epochs or steps."""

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
    """Counts in epochs or in steps. Training always ends on a round, so clients end with one model."""

    done: int  # before this run, if it resumes from a checkpoint
    total: int
    every: int

    @classmethod
    def of(cls, frequency: float, done: int, total: int) -> "Schedule":
        if total <= done:
            raise ConfigError(
                "there is nothing left to train: raise num_train_epochs, which counts a checkpoint's epochs too"
            )
        return cls(done, total, int(frequency) if frequency >= 1 else max(1, total // int(1 / frequency)))

    @property
    def rounds(self) -> int:
        return -(-(self.total - self.done) // self.every)

    def is_due(self, count: int) -> bool:
        return count == self.total or (count - self.done) % self.every == 0
