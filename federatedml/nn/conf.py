"""A `runner_conf`, and the objects that it describes. Each error names the key at fault."""

import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from fate.components.components.nn.loader import Loader
from fate.components.components.nn.nn_runner import dir_warning, loader_load_from_conf
from fate.components.components.nn.runner.homo_default_runner import DefaultRunner
from fate.ml.nn.trainer.trainer_base import TrainingArguments
from transformers.trainer_utils import get_last_checkpoint

from federatedml.checks import known_keys
from federatedml.errors import ConfigError
from federatedml.framework.job import Schedule
from federatedml.nn._arguments import SecureFedArguments, settings_of


@contextmanager
def checking(conf: Mapping[str, Any]) -> Iterator[None]:
    """Surrounds the making of a runner from `conf`."""
    known_keys("runner_conf", conf, inspect.signature(DefaultRunner).parameters)
    with _blaming("runner_conf"):
        yield


class RunnerConf:
    def __init__(self, runner: DefaultRunner) -> None:
        self._runner = runner
        fed_conf = runner.fed_args_conf or {}
        known_keys("fed_args_conf", fed_conf, inspect.signature(SecureFedArguments).parameters)
        self.fed_args = SecureFedArguments(**fed_conf)
        self.settings = settings_of(self.fed_args)  # None for FATE's own aggregators
        self.task_type: str = runner.task_type
        self.has_model = runner.model_conf is not None

    @classmethod
    def parse(cls, conf: Mapping[str, Any]) -> "RunnerConf":
        with checking(conf):
            runner = DefaultRunner(**conf)
        return cls(runner)

    def load_data(self, path: Path) -> Any:
        return self._runner._prepare_data(str(path), path.name)  # noqa: SLF001 - FATE has no public way

    def training_arguments(self, output_dir: str | None, saved_model: str | None) -> TrainingArguments:
        conf = self._runner.training_args_conf or {}
        known_keys("training_args_conf", conf, inspect.signature(TrainingArguments).parameters)
        dir_warning(conf)
        resumes = saved_model is not None and get_last_checkpoint(saved_model) is not None
        paths = {"output_dir": output_dir or "./", "resume_from_checkpoint": saved_model if resumes else None}
        with _blaming("training_args_conf"):
            return TrainingArguments(**{**conf, **paths})

    def new_model(self) -> torch.nn.Module:
        if self._runner.model_conf is None:
            raise ConfigError("runner_conf has no model_conf")
        with _blaming("model_conf"):
            model = loader_load_from_conf(_in_layer_order(self._runner.model_conf))
        if not isinstance(model, torch.nn.Module):
            raise ConfigError(f"model_conf must give a torch module, and gives a {type(model).__name__}")
        return model

    def new_optimizer(self, model: torch.nn.Module) -> Any:
        if not self._runner.optimizer_conf:
            return None
        with _blaming("optimizer_conf"):
            loader = Loader.from_dict(self._runner.optimizer_conf)
            return loader.load_item()(model.parameters(), **loader.kwargs)

    def new_loss(self) -> Any:
        with _blaming("loss_conf"):
            return loader_load_from_conf(self._runner.loss_conf or None)

    def planned_rounds(self) -> int | None:
        """The rounds of a fresh run, unless they depend on the amount of data."""
        arguments = self.training_arguments(None, None)
        if arguments.max_steps > 0 or self.fed_args.aggregate_strategy != "epoch":
            return None
        return Schedule.of(self.fed_args.aggregate_freq, 0, math.ceil(arguments.num_train_epochs)).rounds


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
