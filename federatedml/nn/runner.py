"""The runner that a `homo_nn` task names in order to train under encryption."""

from typing import Any

from fate.components.components.nn.runner.homo_default_runner import DefaultRunner
from fate.ml.nn.trainer.trainer_base import TrainingArguments

from federatedml.nn._securing import Securing
from federatedml.nn._trainers import SecureFedAVGClient

__all__ = ["SecureRunner"]


class SecureRunner(Securing, DefaultRunner):  # type: ignore[misc]
    """The runner that a `homo_nn` task names in order to train under encryption. Flow makes it and calls it.

    Args:
        runner_conf: The task's `runner_conf`, as FATE's `DefaultRunner` takes it. Its `fed_args_conf` holds the
            arguments of `SecureFedArguments`.

    Raises:
        ConfigError: A key is misspelt or has a wrong value, or this site's file refuses the job.

    Example:
        runner_module: federatedml.nn.runner
        runner_class: SecureRunner
        source: workspace
        runner_conf:
          fed_args_conf: {aggregator: flashe}
    """

    _stock_class, _arguments_class, _client_class = DefaultRunner, TrainingArguments, SecureFedAVGClient

    def _own_arguments(self) -> dict[str, Any]:
        return {"loss_fn": self._conf.new_loss()}
