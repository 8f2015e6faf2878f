"""The runner that a `homo_nn` task names in order to train under encryption."""

import inspect
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from fate.components.components.nn.loader import Loader
from fate.components.components.nn.nn_runner import dir_warning, load_model_dict_from_path, loader_load_from_conf
from fate.components.components.nn.runner.homo_default_runner import DefaultRunner
from fate.ml.nn.trainer.trainer_base import TrainingArguments
from transformers.trainer_utils import get_last_checkpoint

from federatedml.checks import known_keys
from federatedml.errors import ConfigError, FlasheError
from federatedml.framework.job._schedule import Schedule
from federatedml.nn._arguments import SecureFedArguments, settings_of
from federatedml.nn._trainers import SecureFedAVGClient, SecureFedAVGServer

__all__ = ["SecureRunner"]


class SecureRunner(DefaultRunner):  # type: ignore[misc]
    """Takes `DefaultRunner`'s conf, and in `fed_args_conf` our aggregators and their `aggregator_args`."""

    _client_class = SecureFedAVGClient
    _server_class = SecureFedAVGServer

    def __init__(self, **runner_conf: Any) -> None:
        known_keys("runner_conf", runner_conf, inspect.signature(DefaultRunner).parameters)
        with _blaming("runner_conf"):
            super().__init__(**runner_conf)
        fed_conf = self.fed_args_conf or {}
        known_keys("fed_args_conf", fed_conf, inspect.signature(SecureFedArguments).parameters)
        self._fed_args = SecureFedArguments(**fed_conf)

    def client_setup(
        self,
        train_set: Any = None,
        validate_set: Any = None,
        output_dir: str | None = None,
        saved_model: str | None = None,
        stage: str = "train",
    ) -> SecureFedAVGClient:
        self.training_args = self._training_arguments(output_dir, saved_model if stage == "train" else None)
        torch.manual_seed(self.training_args.seed)  # the trainer would seed only after the model is built
        model = self._new_model()
        if saved_model is not None:
            model.load_state_dict(load_model_dict_from_path(saved_model))
        return self._client_class(
            ctx=self.get_context(),
            model=model,
            training_args=self.training_args,
            fed_args=self._fed_args,
            train_set=train_set,
            val_set=validate_set,
            loss_fn=self._new_loss(),
            optimizer=self._new_optimizer(model),
            data_collator=loader_load_from_conf(self.data_collator_conf),
            tokenizer=loader_load_from_conf(self.tokenizer_conf),
            local_mode=self.local_mode or stage == "predict",
        )

    def server_setup(self, stage: str = "train") -> Any:
        settings = settings_of(self._fed_args)
        if settings is None:
            return super().server_setup(stage)
        server = self._server_class(self.get_context(), local_mode=self.local_mode or stage == "predict")
        server._first_wait = settings.setup_timeout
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
            aggregator = self.trainer and self.trainer.aggregator
            if aggregator and output_dir is not None:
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

    def _training_arguments(self, output_dir: str | None, saved_model: str | None) -> TrainingArguments:
        conf = self.training_args_conf or {}
        known_keys("training_args_conf", conf, inspect.signature(TrainingArguments).parameters)
        dir_warning(conf)
        resumes = saved_model is not None and get_last_checkpoint(saved_model) is not None
        paths = {"output_dir": output_dir or "./", "resume_from_checkpoint": saved_model if resumes else None}
        with _blaming("training_args_conf"):
            return TrainingArguments(**{**conf, **paths})

    def _new_model(self) -> torch.nn.Module:
        if self.model_conf is None:
            raise ConfigError("runner_conf has no model_conf")
        with _blaming("model_conf"):
            model = loader_load_from_conf(_in_layer_order(self.model_conf))
        if not isinstance(model, torch.nn.Module):
            raise ConfigError(f"model_conf must give a torch module, and gives a {type(model).__name__}")
        return model

    def _new_optimizer(self, model: torch.nn.Module) -> Any:
        if not self.optimizer_conf:
            return None
        with _blaming("optimizer_conf"):
            loader = Loader.from_dict(self.optimizer_conf)
            return loader.load_item()(model.parameters(), **loader.kwargs)

    def _new_loss(self) -> Any:
        with _blaming("loss_conf"):
            return loader_load_from_conf(self.loss_conf or None)

    def _planned_rounds(self) -> int | None:
        """The rounds of a fresh run, unless they depend on the amount of data."""
        arguments = self._training_arguments(None, None)
        if arguments.max_steps > 0 or self._fed_args.aggregate_strategy != "epoch":
            return None
        return Schedule.of(self._fed_args.aggregate_freq, 0, math.ceil(arguments.num_train_epochs)).rounds


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    """FATE and transformers refuse a bad conf with errors of many types, few of which say where to look."""
    try:
        yield
    except (ValueError, TypeError, KeyError, AssertionError, AttributeError, ImportError) as error:
        raise ConfigError(f"{key} cannot be used: {type(error).__name__}: {error}") from error


def _in_layer_order(model_conf: dict[str, Any]) -> dict[str, Any]:
    """FATE sorts a Sequential's layers by key, and Flow turns keys into text, where "10" comes before "2"."""
    layers = (model_conf.get("kwargs") or {}).get("seq_conf")
    if model_conf.get("item_name") != "load_seq" or not layers or not all(str(key).isdecimal() for key in layers):
        return model_conf
    ordered = {int(key): _in_layer_order(layer) for key, layer in layers.items()}
    return {**model_conf, "kwargs": {"seq_conf": ordered}}
