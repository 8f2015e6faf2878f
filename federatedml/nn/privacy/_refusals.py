"""What would let a row's influence out unaccounted, and what to use instead. `flashe check` asks too."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn
from torch.utils.data import BatchSampler, IterableDataset, RandomSampler, SequentialSampler
from transformers.trainer_pt_utils import LengthGroupedSampler

from federatedml.errors import ConfigError
from federatedml.nn.standardize import Standardize

_ORDERS = RandomSampler.__iter__, SequentialSampler.__iter__, LengthGroupedSampler.__iter__
_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


def refuse_uncovered(model: nn.Module, arguments: Any, scheduler: Any = None, optimizer: Any = None) -> None:
    for name, layer in model.named_modules():
        if isinstance(layer, _BATCH_NORMS):
            _refuse(f"{name}, a BatchNorm, mixes rows and keeps their statistics", "use GroupNorm or LayerNorm")
        if isinstance(layer, Standardize) and not layer.is_fitted:
            _refuse(f"{name} would be fitted to the rows", "give Standardize a mean and deviation that are public")
        if getattr(layer, "track_running_stats", False):
            _refuse(f"{name} keeps its rows' statistics", "set track_running_stats=False")
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
            _refuse(f"{name} rescales the entries that rows look up", "leave max_norm out")
    moved = (one for group in getattr(optimizer, "param_groups", []) for one in group["params"] if one.requires_grad)
    if not set(map(id, moved)) <= set(map(id, model.parameters())):
        _refuse("the optimizer moves a parameter that is not the model's", "make it one, so that it gets noise")
    if arguments.world_size > 1:
        _refuse("a party has several processes", "train in one")
    if arguments.fp16:
        _refuse("fp16 scales the gradients by what earlier rows gave", "use bf16 or float32")
    if arguments.lr_scheduler_type == "reduce_lr_on_plateau" or isinstance(
        scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau
    ):
        _refuse("the learning rate follows the validation rows", "use a fixed schedule")


def refuse_unfrozen(model: nn.Module, trained: Iterable[torch.Tensor]) -> None:
    known = set(map(id, trained))
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and parameter.numel() and id(parameter) not in known:
            _refuse(f"{name} was unfrozen during training", "do that between two calls of train")


def refuse_own_sampling(loader: Any, rows: Any) -> None:
    """Private steps draw every row with one probability, and would silently ignore any other way."""
    if isinstance(rows, IterableDataset):
        _refuse("the training set is an IterableDataset", "use a data set with a length, whose rows have numbers")
    batches = getattr(loader, "batch_sampler", None)
    sampler = getattr(batches, "sampler", None) if type(batches) is BatchSampler else batches
    order = getattr(type(sampler), "__iter__", None)  # a subclass may have another
    takes_each_once = order in _ORDERS and not getattr(sampler, "replacement", False)
    if not takes_each_once or len(sampler) != len(rows):  # type: ignore[arg-type]
        _refuse(
            f"a {type(sampler).__name__} chooses the rows, since privacy samples every row of the training set alike",
            "give CrossEntropyLoss class weights in its place, and a Subset to leave rows out",
        )


def _refuse(fault: str, advice: str) -> None:
    raise ConfigError(f"privacy cannot cover a job in which {fault}: {advice}")
