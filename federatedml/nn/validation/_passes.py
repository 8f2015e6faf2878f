"""A pass over a trainer's rows that trains nothing."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from federatedml.nn import generators


def batches_of(trainer: Any, loader: Any) -> Iterator[list[Any]]:
    """Every row once. The loader itself may shuffle, drop, shard or repeat them.

    A last row joins the batch before it, since some models cannot take one alone.
    """
    rows = iter(torch.utils.data.DataLoader(loader.dataset, None, collate_fn=lambda row: row))
    size = max(trainer.args.eval_batch_size, trainer.args.train_batch_size)
    batch = list(itertools.islice(rows, size))
    while following := list(itertools.islice(rows, size)):
        if len(following) == 1 < size:
            batch += following
        else:
            yield batch
            batch = following
    if batch:
        yield batch


@contextmanager
def looking(trainer: Any) -> Iterator[None]:
    """It leaves no trace in the random numbers."""
    modes = {module: module.training for module in trainer.model.modules()}
    trainer.model.eval()
    with torch.no_grad(), generators.keeping(trainer.args.device), trainer.compute_loss_context_manager():
        yield
    for module, mode in modes.items():
        module.training = mode
