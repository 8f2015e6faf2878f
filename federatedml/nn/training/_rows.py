"""What a trainer does with its rows beside training: it scores the global model, and fits `Standardize`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from accelerate.utils import send_to_device

from federatedml.errors import ConfigError
from federatedml.framework.client import Tally, TrainerHooks
from federatedml.kernel import Array
from federatedml.nn.model import TorchModel
from federatedml.nn.standardize import Standardize, fit
from federatedml.nn.training._arguments import rows_a_step, validate_every
from federatedml.nn.training._run import RunPlan
from federatedml.nn.validation import Validation, batches_of, load_metrics, looking


class _ReachedError(Exception):
    pass


def hooks_of(trainer: Any, model: TorchModel, run: RunPlan, metrics: Mapping[str, Any]) -> tuple[TrainerHooks, int]:
    """What the protocol may ask for, and how many layers all sites fit together. A site's own are fitted here."""

    metrics, settings = load_metrics(metrics), run.settings
    validation = Validation(trainer, metrics, settings.metric if settings.needs_validation else None)

    def validate() -> Tally:
        with model.keeping_buffers():
            return validation()

    together, own = layers_in(trainer.model, model.names("local"))
    fit_layers(trainer, own)
    hooks = TrainerHooks(
        None if trainer.eval_dataset is None or run.private else validate,
        validate_every(run.settings, trainer.args, run.schedule),
        partial(fit_layers, trainer, together),
        metrics,
        partial(run.private.begin, step_rows=rows_a_step(trainer.args)) if run.private else None,
    )
    return hooks, len(together)


def layers_in(model: torch.nn.Module, local: set[str]) -> tuple[list[Standardize], list[Standardize]]:
    """Those that all sites fit together, and those that are a site's own."""
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, Standardize)}
    own = [layer for name, layer in layers.items() if f"{name}.mean" in local]
    return [layer for layer in layers.values() if layer not in own], own


def fit_layers(trainer: Any, layers: list[Standardize], total_of: Callable[[Array], Array] = lambda own: own) -> None:
    for layer in layers:
        with looking(trainer):
            fit(layer, _inputs_of(trainer, layer), total_of)


def _inputs_of(trainer: Any, layer: Standardize) -> Iterator[torch.Tensor]:
    """The model is run only as far as the layer."""
    inputs = []

    def reach(layer: Standardize, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        inputs.extend([*arguments, *named.values()])
        raise _ReachedError

    with layer.register_forward_pre_hook(reach, with_kwargs=True):
        for rows in batches_of(trainer, loader := trainer.get_train_dataloader()):
            with suppress(_ReachedError):
                trainer.compute_loss(trainer.model, send_to_device(loader.collate_fn(rows), trainer.args.device))
            if not inputs:
                raise ConfigError("the model has a Standardize that a batch does not go through")
            yield inputs.pop()
