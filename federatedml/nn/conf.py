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
from transformers import Trainer

from federatedml.checks import known_keys, whole
from federatedml.errors import ConfigError
from federatedml.framework.job import Schedule, Settings
from federatedml.nn.checkpoints import Recovery, folders_in, is_lean
from federatedml.nn.privacy import noise_for, refuse_uncovered
from federatedml.nn.training import (
    SecureFedArguments,
    as_trained,
    refuse_unsupported,
    rows_a_step,
    schedule_of,
    settings_of,
)
from federatedml.nn.validation import load_metrics

_GPU_KEYS = ("fp16", "bf16", "tf32", "fp16_full_eval", "bf16_full_eval", "half_precision_backend")


@contextmanager
def checking(conf: Mapping[str, Any], stock_runner: type) -> Iterator[None]:
    """Surrounds the making of a runner from `conf`."""
    known_keys("runner_conf", conf, inspect.signature(stock_runner).parameters)
    with _blaming("runner_conf"):
        yield


class RunnerConf:
    def __init__(self, runner: DefaultRunner, arguments_class: type = TrainingArguments) -> None:
        self._runner, self._arguments_class = runner, arguments_class
        if runner.algo != "fedavg":
            raise ConfigError(f"algo takes fedavg, not {runner.algo!r}")
        fed_conf = runner.fed_args_conf or {}
        known_keys("fed_args_conf", fed_conf, inspect.signature(SecureFedArguments).parameters)
        self.fed_args = SecureFedArguments(**fed_conf)
        self.settings = settings_of(self.fed_args)  # None for FATE's own aggregators
        self.task_type: str = runner.task_type
        self.local_mode: bool = runner.local_mode
        self.has_model = runner.model_conf is not None

    @classmethod
    def parse(cls, conf: Mapping[str, Any]) -> "RunnerConf":
        with checking(conf, DefaultRunner):
            runner = DefaultRunner(**conf)
        return cls(runner)

    def load_data(self, path: Path) -> Any:
        return self._runner._prepare_data(str(path), path.name)  # noqa: SLF001 - FATE has no public way

    def training_arguments(self, output_dir: str | None, saved_model: str | None, party: str) -> TrainingArguments:
        conf = self._training_conf()
        dir_warning(conf)
        conf.update(output_dir=output_dir or "./", resume_from_checkpoint=None)
        if saved_model is not None:
            conf.update(_resumption(Path(saved_model), conf.get("checkpoint_idx"), party))
        with _blaming("training_args_conf"):
            return self._arguments_class(**conf)

    def rehearsed_arguments(self) -> TrainingArguments:
        """The arguments of a fresh run, on a machine that may lack the job's GPUs."""
        conf = self._training_conf()
        if not conf.get("use_cpu", inspect.signature(self._arguments_class).parameters["use_cpu"].default):
            conf = {key: value for key, value in conf.items() if key not in _GPU_KEYS} | {"use_cpu": True}
        with _blaming("training_args_conf"):
            return self._arguments_class(**conf)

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
            return loader_load_from_conf(getattr(self._runner, "loss_conf", None) or None)

    def rehearse(self, model: torch.nn.Module) -> None:
        """Set up all that the training loop would before it reads a row."""
        arguments, optimizer = self.rehearsed_arguments(), self.new_optimizer(model)
        if self.settings and self.settings.privacy:
            refuse_uncovered(model, arguments)
        with _blaming("training_args_conf"):
            arguments.log_level = "error"
            trainer = Trainer(model, arguments, train_dataset=[{"input_ids": [0]}], optimizers=(optimizer, None))
            trainer.create_optimizer_and_scheduler(num_training_steps=max(1, arguments.max_steps))
            trainer.get_train_dataloader()
            if arguments.gradient_checkpointing:
                trainer.model.gradient_checkpointing_enable()
            if arguments.neftune_noise_alpha is not None:
                trainer.model.get_input_embeddings()

    def load_helpers(self) -> None:
        """Find the classes that read and batch the data, and score the model."""
        for key in ("dataset_conf", "data_collator_conf", "tokenizer_conf"):
            if conf := getattr(self._runner, key):
                with _blaming(key):
                    Loader.from_dict(conf).load_item()
        with _blaming("fed_args_conf: metrics"):
            load_metrics(self.fed_args.metrics)

    def planned_settings(self) -> Settings | None:
        """As a client would bring them to set-up."""
        return self.settings and as_trained(self.settings, self.fed_args, self.rehearsed_arguments())

    def planned_noise(self, rows: int) -> tuple[float, int]:
        """Under `privacy`, the noise and the steps of a fresh run in which each site has so many rows."""
        arguments, budget = self.rehearsed_arguments(), (self.settings and self.settings.privacy) or {}
        steps = schedule_of(self.fed_args, arguments, math.ceil(rows / rows_a_step(arguments))).steps
        return noise_for(budget["epsilon"], budget["delta"], min(1.0, rows_a_step(arguments) / rows), steps), steps

    def planned_schedule(self) -> Schedule | None:
        """A fresh run's rounds, unless they depend on the amount of data."""
        arguments = self.rehearsed_arguments()
        schedule = schedule_of(self.fed_args, arguments, steps_per_epoch=1)
        counts_in_epochs = arguments.max_steps <= 0
        return schedule if counts_in_epochs == schedule.by_epoch else None

    def _training_conf(self) -> dict[str, Any]:
        conf = dict(self._runner.training_args_conf or {})
        parameters = inspect.signature(self._arguments_class).parameters
        known_keys("training_args_conf", conf, parameters)
        for key, value in conf.items():
            _require_type(key, value, parameters[key])
        if self.settings is not None and not self.local_mode:
            refuse_unsupported(conf)
        return conf


def conf_of(runner: Any) -> RunnerConf:
    """Of one of our runners, to which it is private."""
    conf: RunnerConf = vars(runner)["_conf"]
    return conf


def _resumption(saved_model: Path, index: int | None, party: str) -> dict[str, Any]:
    """Where this site's checkpoints are, and which one it must resume from, if any."""
    kept = Recovery(str(saved_model), party).folder
    parent = kept if index is None and folders_in(kept) else saved_model
    if (last := len(folders_in(parent)) - 1) < 0:
        return {}
    if not (saved_model / "pytorch_model.bin").exists() and not is_lean(
        saved_model
    ):  # the site was killed, and may lack the latest
        index = last if index is None else min(index, last)
    elif index is not None:
        whole("checkpoint_idx, with the checkpoints that this site has,", index, 0, last)
    return {"resume_from_checkpoint": str(parent), "checkpoint_idx": index}


def _require_type(key: str, value: object, parameter: inspect.Parameter) -> None:
    """transformers takes a number in quotes, and fails on it much later. It takes "false" for true."""
    if value is None and parameter.default is None:
        return
    if parameter.annotation in (int, float, int | None, float | None):
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise ConfigError(f"training_args_conf: {key} takes a number, not {value!r}")
    elif parameter.annotation in (bool, bool | None) and isinstance(value, str):
        raise ConfigError(f"training_args_conf: {key} takes true or false, not {value!r}")


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    """FATE and transformers refuse a bad conf with errors of many types, few of which say where to look."""
    try:
        yield
    except (
        ValueError,
        TypeError,
        KeyError,
        AssertionError,
        AttributeError,
        ImportError,
        RuntimeError,
        OSError,
    ) as error:
        raise ConfigError(f"{key} cannot be used: {type(error).__name__}: {error}") from error


def _in_layer_order(model_conf: dict[str, Any]) -> dict[str, Any]:
    """FATE sorts a Sequential's layers by key, and Flow turns keys into text, where "10" comes before "2"."""
    layers = (model_conf.get("kwargs") or {}).get("seq_conf")
    if model_conf.get("item_name") != "load_seq" or not layers or not all(str(key).isdecimal() for key in layers):
        return model_conf
    ordered = {int(key): _in_layer_order(layer) for key, layer in layers.items()}
    return {**model_conf, "kwargs": {"seq_conf": ordered}}
