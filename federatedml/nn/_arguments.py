"""FATE's `FedArguments`, with our aggregators and their settings."""

from dataclasses import dataclass, field
from typing import Any

from fate.ml.nn.homo.fedavg import FedAVGArguments

from federatedml.framework.job import Settings, check_schedule, parse_aggregator


@dataclass
class SecureFedArguments(FedAVGArguments):  # type: ignore[misc]
    """`aggregator` takes flashe, paillier, fv, ckks, plain or one of FATE's own names."""

    aggregator: str = "flashe"
    aggregator_args: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        settings_of(self)


def settings_of(fed_args: FedAVGArguments) -> Settings | None:
    """Our settings, or None if FATE's own aggregator is named."""
    check_schedule(fed_args.aggregate_strategy, fed_args.aggregate_freq)
    return parse_aggregator(fed_args.aggregator, getattr(fed_args, "aggregator_args", None))
