"""The runner that a `homo_nn` task names in order to train under encryption."""

from typing import Any

import numpy as np
import torch
from fate.components.components.nn.nn_runner import load_model_dict_from_path, loader_load_from_conf
from fate.components.components.nn.runner.homo_default_runner import DefaultRunner

from federatedml.errors import FlasheError
from federatedml.nn._trainers import SecureFedAVGClient, SecureFedAVGServer
from federatedml.nn.conf import RunnerConf, checking

__all__ = ["SecureRunner"]


class SecureRunner(DefaultRunner):  # type: ignore[misc]
    """Takes `DefaultRunner`'s conf, and in `fed_args_conf` our aggregators and their `aggregator_args`."""

    _client_class = SecureFedAVGClient
    _server_class = SecureFedAVGServer

    def __init__(self, **runner_conf: Any) -> None:
        with checking(runner_conf):
            super().__init__(**runner_conf)
        self._conf = RunnerConf(self)

    def client_setup(
        self,
        train_set: Any = None,
        validate_set: Any = None,
        output_dir: str | None = None,
        saved_model: str | None = None,
        stage: str = "train",
    ) -> SecureFedAVGClient:
        self.training_args = self._conf.training_arguments(output_dir, saved_model if stage == "train" else None)
        torch.manual_seed(self.training_args.seed)  # the trainer would seed only after the model is built
        model = self._conf.new_model()
        if saved_model is not None:
            model.load_state_dict(load_model_dict_from_path(saved_model))
        return self._client_class(
            ctx=self.get_context(),
            model=model,
            training_args=self.training_args,
            fed_args=self._conf.fed_args,
            train_set=train_set,
            val_set=validate_set,
            loss_fn=self._conf.new_loss(),
            optimizer=self._conf.new_optimizer(model),
            data_collator=loader_load_from_conf(self.data_collator_conf),
            tokenizer=loader_load_from_conf(self.tokenizer_conf),
            local_mode=self.local_mode or stage == "predict",
        )

    def server_setup(self, stage: str = "train") -> Any:
        settings = self._conf.settings
        if settings is None:
            return super().server_setup(stage)
        server = self._server_class(self.get_context(), local_mode=self.local_mode or stage == "predict")
        server._first_wait = settings.setup_timeout  # noqa: SLF001 - the server keeps FATE's arguments
        return server

    def train(
        self,
        train_data: Any = None,
        validate_data: Any = None,
        output_dir: str | None = None,
        saved_model_path: str | None = None,
    ) -> None:
        try:
            super().train(train_data, validate_data, output_dir, saved_model_path)
        except FlasheError:
            # A failed round puts the last good model back. The rounds before it are not to be lost.
            has_begun = self.trainer is not None and self.trainer.aggregator is not None
            if has_begun and output_dir is not None:
                self.trainer.save_model(output_dir)
            raise

    def get_nn_output_dataframe(self, ctx: Any, predictions: Any, *args: Any, **kwargs: Any) -> Any:
        """FATE takes the classes from a client's own labels, and fails if that client lacks one."""
        count = {"binary": 2, "multi": np.shape(predictions)[-1]}.get(self.task_type)
        if count and len(kwargs.get("classes") or ()) != count:
            kwargs["classes"] = list(range(count))
        return super().get_nn_output_dataframe(ctx, predictions, *args, **kwargs)

    def _prepare_data(self, data: Any, data_name: str) -> Any:
        return data if isinstance(data, torch.utils.data.Dataset) else super()._prepare_data(data, data_name)
