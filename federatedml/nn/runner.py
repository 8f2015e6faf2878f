"""The runner that a `homo_nn` task names in order to train under encryption."""

from typing import Any

from fate.components.components.nn.runner.homo_default_runner import DefaultRunner
from fate.ml.nn.trainer.trainer_base import TrainingArguments

from federatedml.nn._securing import Securing
from federatedml.nn._trainers import SecureFedAVGClient

__all__ = ["SecureRunner"]


class SecureRunner(Securing, DefaultRunner):  # type: ignore[misc]
    """Takes `DefaultRunner`'s conf, and in `fed_args_conf` our aggregators and their `aggregator_args`."""

    _stock_class, _arguments_class, _client_class = DefaultRunner, TrainingArguments, SecureFedAVGClient

    def _own_arguments(self) -> dict[str, Any]:
        return {"loss_fn": self._conf.new_loss()}
