"""What a trainer does with its rows beside training: it scores the global model, and fits `Standardize`."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from accelerate.utils import send_to_device

from federatedml.errors import ConfigError
from federatedml.framework.client import TrainerHooks
from federatedml.kernel import Array
from federatedml.nn.model import TorchModel
from federatedml.nn.standardize import Standardize, fit
from federatedml.nn.training._arguments import validate_every
from federatedml.nn.training._run import RunPlan


class _ReachedError(Exception):
    pass


def hooks_of(trainer: Any, model: TorchModel, run: RunPlan) -> tuple[TrainerHooks, int]:
    """What the protocol may ask for, and how many layers all sites fit together. A site's own are fitted here."""

    def validate() -> dict[str, float]:
        with model.keeping_buffers():
            return _validation_sums(trainer)

    together, own = layers_in(trainer.model, model.names("local"))
    fit_layers(trainer, own)
    hooks = TrainerHooks(
        None if trainer.eval_dataset is None or run.private else validate,
        validate_every(run.settings, trainer.args, run.schedule),
        partial(fit_layers, trainer, together),
    )
    return hooks, len(together)


def _validation_sums(trainer: Any) -> dict[str, float]:
    """As `TrainerHooks.validate` has them."""
    sums, outputs = defaultdict[str, float](float), list[Any]()
    sets = trainer.eval_dataset.values() if isinstance(trainer.eval_dataset, dict) else [trainer.eval_dataset]
    is_summed = getattr(trainer.loss_func, "reduction", None) == "sum"
    with _looking(trainer), trainer.model.register_forward_hook(lambda *call: outputs.append(call[-1])):
        for rows, batch in (each for one in sets for each in _batches(trainer, trainer.get_eval_dataloader(one))):
            labels = _labels_of(batch)
            loss = float(trainer.compute_loss(trainer.model, batch)) * (1 if is_summed else rows)
            own = {"rows": rows, "loss": loss, **_marks(outputs[-1] if outputs else None, labels, trainer.loss_func)}
            for name, value in own.items():
                sums[name] += value
            outputs.clear()
    return dict(sums)


def layers_in(model: torch.nn.Module, local: set[str]) -> tuple[list[Standardize], list[Standardize]]:
    """Those that all sites fit together, and those that are a site's own."""
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, Standardize)}
    own = [layer for name, layer in layers.items() if f"{name}.mean" in local]
    return [layer for layer in layers.values() if layer not in own], own


def fit_layers(trainer: Any, layers: list[Standardize], total_of: Callable[[Array], Array] = lambda own: own) -> None:
    for layer in layers:
        with _looking(trainer):
            fit(layer, _inputs_of(trainer, layer), total_of)


def _inputs_of(trainer: Any, layer: Standardize) -> Iterator[torch.Tensor]:
    """The model is run only as far as the layer."""
    inputs = []

    def reach(layer: Standardize, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        inputs.extend([*arguments, *named.values()])
        raise _ReachedError

    with layer.register_forward_pre_hook(reach, with_kwargs=True):
        for _, batch in _batches(trainer, trainer.get_train_dataloader()):
            with suppress(_ReachedError):
                trainer.compute_loss(trainer.model, batch)
            if not inputs:
                raise ConfigError("the model has a Standardize that a batch does not go through")
            yield inputs.pop()


def _batches(trainer: Any, loader: Any) -> Iterator[tuple[int, Any]]:
    """Every row once, and their number. The loader itself may shuffle, drop, shard or repeat them."""
    rows = iter(torch.utils.data.DataLoader(loader.dataset, None, collate_fn=lambda row: row))
    while some := list(itertools.islice(rows, max(trainer.args.eval_batch_size, trainer.args.train_batch_size))):
        yield len(some), send_to_device(loader.collate_fn(some), trainer.args.device)


@contextmanager
def _looking(trainer: Any) -> Iterator[None]:
    """It leaves no trace in the random numbers."""
    modes = {module: module.training for module in trainer.model.modules()}
    trainer.model.eval()
    with torch.no_grad(), torch.random.fork_rng(devices=[]), trainer.compute_loss_context_manager():
        yield
    for module, mode in modes.items():
        module.training = mode


def _labels_of(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return batch.get("labels", batch.get("label"))
    return batch[1] if isinstance(batch, list | tuple) and len(batch) == 2 else None


def binary_cut(loss: Any) -> float | None:
    """The output above which a model that is trained by this loss says yes, if it is one for yes or no."""
    if isinstance(loss, torch.nn.BCEWithLogitsLoss) or loss is torch.nn.functional.binary_cross_entropy_with_logits:
        return 0
    return 0.5 if isinstance(loss, torch.nn.BCELoss) or loss is torch.nn.functional.binary_cross_entropy else None


def _marks(outputs: Any, labels: Any, loss: Any) -> dict[str, float]:
    """Accuracy or squared error, where outputs and labels have a form that says which."""
    outputs = outputs.get("logits") if isinstance(outputs, Mapping) else outputs
    if not (isinstance(outputs, torch.Tensor) and isinstance(labels, torch.Tensor)):
        return {}
    is_cross_entropy = isinstance(loss, torch.nn.CrossEntropyLoss) or loss is torch.nn.functional.cross_entropy
    if is_cross_entropy and outputs.ndim > 1 and outputs.shape == labels.shape:
        labels = labels.argmax(1)
    if outputs.numel() == labels.numel():
        outputs = outputs.reshape(labels.shape)
        if (cut := binary_cut(loss)) is None:
            return {"measured": labels.numel(), "squared": float((outputs.double() - labels).square().sum())}
        right = (outputs > cut) == (labels > 0.5)
    elif outputs.ndim > 1 and not labels.is_floating_point() and (outputs.ndim == 2 or loss is not None):
        if (guesses := outputs.argmax(1)).numel() != labels.numel():
            return {}
        right = (guesses.reshape(labels.shape) == labels)[labels != getattr(loss, "ignore_index", -100)]
    else:
        return {}
    return {"judged": right.numel(), "right": int(right.sum())}
