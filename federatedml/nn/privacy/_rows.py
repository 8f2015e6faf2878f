"""A site's rows as a private step takes them: each alone, with its own loss and its class weight."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.jit._fuser import optimized_execution
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils.data import default_collate
from transformers.trainer_utils import RemoveColumnsCollator

from federatedml.nn.privacy.vmapped import guarded

_PLAIN_VALUES = {Tensor, np.ndarray, bool, int, float, *np.sctypeDict.values()}


class _Collated(NamedTuple):
    batch: Any  # of one row


class Rows:
    """Makes batches of a data set's rows, and runs the loss on them."""

    def __init__(self, dataset: Any, collate: Callable[[list[Any]], Any], loss: Callable[[Any], Tensor]) -> None:
        self.dataset, self.collate, self._loss = dataset, collate, loss
        # A model that squeezes its output loses the axis of a batch of one. It is given each row twice.
        self.copies = 1
        # torch's own collator only stacks, so it can take many rows at once. Another's padding depends on them all.
        inner = cast(Any, collate).data_collator if type(collate) is RemoveColumnsCollator else collate
        self._only_stacks = inner is default_collate

    def alone(self, row: Any) -> Any:
        return self.collate([row] * self.copies)

    def fetch(self, index: int) -> tuple[Hashable, Any]:
        """A row for `stack` or `batch_of`, with a key that is alike for those that can be stacked."""
        row = self.dataset[index]
        fetched = row if self._only_stacks and _is_plain(row) else _Collated(self.alone(row))
        return _shape_of(fetched), fetched

    def batch_of(self, fetched: Any) -> Any:
        return fetched.batch if isinstance(fetched, _Collated) else self.alone(fetched)

    def stack(self, fetched: list[Any]) -> Any:
        """The rows' own batches, along a new first axis."""
        if isinstance(fetched[0], _Collated):
            return _each_tensor(_stacked, [one.batch for one in fetched])
        together = self.collate([row for row in fetched for _ in range(self.copies)])
        shape = len(fetched), self.copies
        return _each_tensor(lambda tensors: _in_row_major(tensors[0].unflatten(0, shape)), [together])

    def loss_of(self, batch: Any) -> tuple[Tensor, Tensor]:
        """With the batch's class weight, as a share of the largest."""
        # TorchScript's optimizer would keep a plan from the first rows that it sees, and use it for all others.
        with optimized_execution(False), _Watching() as seen:
            try:
                loss = self._loss(batch).sum()
            except (Exception, KeyboardInterrupt, SystemExit):
                raise
            except BaseException as panic:  # as a library in Rust raises, which no caller would take for a row's error
                raise RuntimeError(type(panic).__name__) from panic
        return loss, torch.ones((), device=loss.device) if seen.weight is None else seen.weight


def _is_plain(row: Any) -> bool:
    """Collating calls the code of any other class, which would then see all rows at once."""
    if type(row) in (list, tuple, dict):
        return all(map(_is_plain, row.values() if type(row) is dict else row))
    return type(row) in _PLAIN_VALUES and not getattr(row, "is_quantized", False)  # a stack has one scale


def _stacked(tensors: list[Tensor]) -> Tensor:
    if foreign := {type(one).__name__ for one in tensors if type(one) is not Tensor or one.is_quantized}:
        raise NotImplementedError(f"a batch holds a {min(foreign)}, and only plain tensors are stacked")
    return _in_row_major(torch.stack(tensors))


def _shape_of(row: Any) -> Hashable:
    if isinstance(row, (list, tuple)):
        return type(row) is _Collated, *map(_shape_of, row)
    if isinstance(row, Tensor):
        return type(row), row.shape, row.dtype, row.requires_grad, row.layout, row.device
    if isinstance(row, np.ndarray):
        return type(row).__name__, row.shape, row.dtype
    if isinstance(row, Mapping):
        return tuple((key, _shape_of(part)) for key, part in row.items())
    return type(row).__name__


def _in_row_major(stacked: Tensor) -> Tensor:
    """torch lays a stack out by what all of its rows have in common, and a layout has a rounding of its own."""
    return stacked.reshape(-1).view(stacked.shape)


def _each_tensor(join: Callable[[list[Tensor]], Tensor], batches: list[Any]) -> Any:
    if isinstance(first := batches[0], Mapping):
        return {key: _each_tensor(join, [batch[key] for batch in batches]) for key in first}
    if isinstance(first, list | tuple):
        return [_each_tensor(join, list(parts)) for parts in zip(*batches, strict=True)]
    return join(batches)


class _Watching(TorchFunctionMode):
    """Sees a row's calls of torch's, whether the row runs alone or not.

    It finds a weighted mean of cross-entropies, whose weight cancels over one row. And it guards each call.
    """

    weight: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_weighted = func in (functional.cross_entropy, functional.nll_loss) and kwargs.get("weight") is not None
        if is_weighted and kwargs["reduction"] == "mean" and not (labels := args[1]).is_floating_point():
            weights, counts = kwargs["weight"], labels != kwargs["ignore_index"]
            total = (weights[labels.where(counts, 0)] * counts).sum()
            self.weight = total / counts.sum().clamp(min=1) / weights.max()
        return guarded(func, args, kwargs)


@contextmanager
def overriding(changes: Sequence[tuple[Any, str, Any]]) -> Iterator[None]:
    """Sets these attributes of these objects for a while."""
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in changes]
    try:
        for owner, name, value in changes:
            setattr(owner, name, value)
        yield
    finally:
        for owner, name, value in reversed(before):
            setattr(owner, name, value)


def checkpointed(model: torch.nn.Module) -> list[tuple[Any, str, Any]]:
    """What turns transformers' gradient checkpointing off. Private steps save memory by taking fewer rows at once."""
    layers = [layer for layer in model.modules() if vars(layer).get("gradient_checkpointing") is True]
    return [(layer, "gradient_checkpointing", False) for layer in layers]
