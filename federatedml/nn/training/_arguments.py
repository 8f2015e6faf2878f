"""FATE's `FedArguments`, with our aggregators and their settings, and what they ask of the training arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fate.ml.nn.homo.fedavg import FedAVGArguments

from federatedml.checks import whole
from federatedml.errors import ConfigError
from federatedml.framework.job import Schedule, Settings, check_schedule, parse_aggregator


@dataclass
class SecureFedArguments(FedAVGArguments):  # type: ignore[misc]
    """`aggregator` takes flashe, paillier, fv, ckks, plain or one of FATE's own names."""

    aggregator: str = "flashe"
    aggregator_args: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        settings_of(self)


def schedule_of(fed_args: FedAVGArguments, arguments: Any, steps_per_epoch: int) -> Schedule:
    length = arguments.num_train_epochs, arguments.max_steps
    return Schedule.of(fed_args.aggregate_strategy, fed_args.aggregate_freq, steps_per_epoch, *length)


def rows_a_step(arguments: Any) -> int:
    return int(arguments.train_batch_size * arguments.gradient_accumulation_steps)


def with_rounds(settings: Settings, fed_args: FedAVGArguments, arguments: Any) -> Settings:
    return settings.with_rounds(fed_args.aggregate_strategy, fed_args.aggregate_freq, rows_a_step(arguments))


def refuse_unsupported(arguments: Mapping[str, Any]) -> None:
    """Training arguments under which clients would not end with one model. `flashe check` asks too."""
    for key, name in {"deepspeed": "DeepSpeed", "fsdp": "FSDP"}.items():
        if arguments.get(key):
            raise ConfigError(
                f"{name} keeps copies or shards of the weights, which would undo each round: "
                f"leave {key} out, and start the party's processes with torchrun"
            )
    if arguments.get("load_best_model_at_end"):
        raise ConfigError("load_best_model_at_end would leave each client with a model of its own: turn it off")
    for key in ("per_device_train_batch_size", "per_device_eval_batch_size", "gradient_accumulation_steps"):
        whole(key, arguments.get(key, 1), 1, 2**40)


def settings_of(fed_args: FedAVGArguments) -> Settings | None:
    """Our settings, or None if FATE's own aggregator is named."""
    check_schedule(fed_args.aggregate_strategy, fed_args.aggregate_freq)
    return parse_aggregator(fed_args.aggregator, getattr(fed_args, "aggregator_args", None))
