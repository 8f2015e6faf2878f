"""The runner that a FATE-LLM task names in order to train under encryption."""

from typing import Any

from federatedml.errors import ConfigError
from federatedml.nn._securing import Securing
from federatedml.nn.training import SecureTraining

try:
    from fate_llm.algo.fedavg.fedavg import Seq2SeqFedAVGClient
    from fate_llm.runner.homo_seq2seq_runner import Seq2SeqRunner
    from fate_llm.trainer.seq2seq_trainer import Seq2SeqTrainingArguments
except ModuleNotFoundError as error:
    raise ConfigError(
        f"SecureSeq2SeqRunner needs FATE-LLM, and {error.name} is missing: "
        "pip install --no-deps fate-llm==2.2.0 peft==0.8.2"
    ) from None

__all__ = ["SecureSeq2SeqRunner"]


class _Client(SecureTraining, Seq2SeqFedAVGClient):  # type: ignore[misc]
    pass


class SecureSeq2SeqRunner(Securing, Seq2SeqRunner):  # type: ignore[misc]
    """The runner that a FATE-LLM task names in order to train under encryption. Flow makes it and calls it.

    Args:
        runner_conf: The task's `runner_conf`, as FATE's `Seq2SeqRunner` takes it. Its `fed_args_conf` holds the
            arguments of `SecureFedArguments`.

    Raises:
        ConfigError: FATE-LLM is not installed, a setting is wrong, or this site's file refuses the job.

    Example:
        runner_module: federatedml.nn.llm_runner
        runner_class: SecureSeq2SeqRunner
        source: workspace
        runner_conf:
          fed_args_conf: {aggregator: flashe}
    """

    _stock_class, _arguments_class, _client_class = Seq2SeqRunner, Seq2SeqTrainingArguments, _Client

    def _own_arguments(self) -> dict[str, Any]:
        return {"save_trainable_weights_only": self.save_trainable_weights_only}
