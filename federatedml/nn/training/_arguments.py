"""FATE's `FedArguments`, with our aggregators and their settings, and what they ask of the training arguments."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fate.ml.nn.homo.fedavg import FedAVGArguments

from federatedml.checks import choice, whole
from federatedml.errors import ConfigError
from federatedml.framework.job import METRICS, Schedule, Settings, check_schedule, parse_aggregator
from federatedml.nn.validation import metric_names


@dataclass
class SecureFedArguments(FedAVGArguments):  # type: ignore[misc]
    """Says when a round takes place, and how its sum is protected. It stands in for FATE's `FedAVGArguments`.

    Args:
        aggregate_strategy: Whether rounds are counted in `"epoch"` or in `"steps"`.
        aggregate_freq: How many of those come before each round.
        aggregator: `"flashe"`, `"paillier"`, `"fv"`, `"ckks"`, `"plain"`, or one of FATE's own names.
        aggregator_args: The settings that the manual's page on configuration lists.
        metrics: Your own validation metrics, by name, which are pooled over all sites.

    Raises:
        ConfigError: A setting is unknown or out of range.

    Example:
        >>> SecureFedArguments(aggregator_args={"min_clients": 3}).aggregator
        'flashe'
    """

    aggregator: str = "flashe"
    aggregator_args: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        metric_names(self.metrics)
        settings_of(self)


def schedule_of(fed_args: FedAVGArguments, arguments: Any, steps_per_epoch: int) -> Schedule:
    length = arguments.num_train_epochs, arguments.max_steps
    return Schedule.of(fed_args.aggregate_strategy, fed_args.aggregate_freq, steps_per_epoch, *length)


def metrics_of(fed_args: FedAVGArguments) -> Mapping[str, Any]:
    return getattr(fed_args, "metrics", {})


def rows_a_step(arguments: Any) -> int:
    return int(arguments.train_batch_size * arguments.gradient_accumulation_steps)


def keep_to_one_gpu(arguments: Any) -> None:
    """A private step runs on one. With more, a batch would be larger at this site, and shared noise needs all alike."""
    vars(arguments)["_n_gpu"] = min(1, arguments.n_gpu)


def as_trained(settings: Settings, fed_args: FedAVGArguments, arguments: Any) -> Settings:
    """With what follows from the training arguments."""
    settings = settings.with_rounds(fed_args.aggregate_strategy, fed_args.aggregate_freq, rows_a_step(arguments))
    settings = replace(
        settings, keeps_best=bool(arguments.load_best_model_at_end), own_metrics=metric_names(metrics_of(fed_args))
    )
    if not settings.needs_validation:
        return settings
    metric = (arguments.metric_for_best_model or "loss").removeprefix("eval_")
    return replace(
        settings, metric=choice("across sites, metric_for_best_model", metric, [*METRICS, *settings.own_metrics])
    )


def validate_every(settings: Settings, arguments: Any, schedule: Schedule) -> int:
    """In rounds. By steps it cannot follow the epochs, whose length would tell the arbiter the site's size."""
    if schedule.by_epoch:
        return 1
    if arguments.evaluation_strategy == "steps" and arguments.eval_steps >= 1:
        return math.ceil(int(arguments.eval_steps) / schedule.every)
    return 1 if settings.needs_validation else math.ceil(schedule.rounds / 10)


def refuse_unsupported(arguments: Mapping[str, Any]) -> None:
    """Training arguments under which clients would not end with one model. `flashe check` asks too."""
    for key, name in {"deepspeed": "DeepSpeed", "fsdp": "FSDP"}.items():
        if arguments.get(key):
            raise ConfigError(
                f"{name} keeps copies or shards of the weights, which would undo each round: "
                f"leave {key} out, and start the party's processes with torchrun"
            )
    for key in ("per_device_train_batch_size", "per_device_eval_batch_size", "gradient_accumulation_steps"):
        whole(key, arguments.get(key, 1), 1, 2**40)


def settings_of(fed_args: FedAVGArguments) -> Settings | None:
    """Our settings, or None if FATE's own aggregator is named."""
    check_schedule(fed_args.aggregate_strategy, fed_args.aggregate_freq)
    return parse_aggregator(fed_args.aggregator, getattr(fed_args, "aggregator_args", None))
