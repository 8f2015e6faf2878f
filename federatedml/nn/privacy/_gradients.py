"""The sum of rows' clipped gradients, in whole numbers. `torch.func` works each one out from its row alone."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch.func import functional_call, grad_and_value, vmap

from federatedml.errors import ConfigError
from federatedml.kernel import Array

logger = logging.getLogger(__name__)

_VALUES_AT_ONCE = 2**22
_MARGIN = 0.999  # for the rounding of floats

Tensors = dict[str, torch.Tensor]


class _Loss(torch.nn.Module):
    def __init__(self, model: torch.nn.Module, loss_of: Callable[[Any], torch.Tensor]) -> None:
        super().__init__()
        self.model, self._loss_of = model, loss_of

    def forward(self, batch: Any) -> torch.Tensor:
        return self._loss_of(batch)


class ClippedSum:
    """One row moves it by at most `grid` in length, whatever the row holds."""

    def __init__(
        self, model: torch.nn.Module, trained: Tensors, loss_of: Callable[[Any], torch.Tensor], clip: float, grid: int
    ) -> None:
        """`trained` has the parameters in the order of their layout, and `loss_of` runs the model on a batch."""
        self._trained, self._loss, self._clip, self._grid = trained, _Loss(model, loss_of), clip, grid
        self._size = sum(parameter.numel() for parameter in trained.values())
        # Each place once: left to tie weights itself, torch fails to restore a layer that the model has twice.
        names = {id(parameter): name for name, parameter in trained.items()}
        self._places = {
            place: names[id(parameter)]
            for path, layer in model.named_modules(prefix="model")
            for place, parameter in layer.named_parameters(path, recurse=False, remove_duplicate=False)
            if id(parameter) in names
        }
        self._can_map, self._has_warned = True, False

    def __call__(self, rows: Iterable[Any]) -> Array:
        """Each row is a batch of one, since in a larger one its padding would depend on the others."""
        copies = {name: parameter.detach().clone() for name, parameter in self._trained.items()}
        total, alike = torch.zeros(self._size, dtype=torch.float64), defaultdict[Any, list[Any]](list)
        for row in rows:
            (group := alike[_shape_of(row)]).append(row)
            if len(group) * self._size >= _VALUES_AT_ONCE:
                total += self._clipped(self._gradients(copies, group))
                group.clear()
        for group in filter(None, alike.values()):
            total += self._clipped(self._gradients(copies, group))
        for name, parameter in self._trained.items():
            if not torch.equal(parameter.nan_to_num(), copies[name].nan_to_num()):
                raise ConfigError(f"privacy cannot cover a model that changes {name} as it runs")
        return total.numpy().astype(np.int64)

    def _gradients(self, parameters: Tensors, rows: list[Any]) -> torch.Tensor:
        def loss(parameters: Tensors, row: Any) -> torch.Tensor:
            placed = {place: parameters[name] for place, name in self._places.items()}
            return functional_call(self._loss, placed, (row,), tie_weights=False).sum()  # type: ignore[no-any-return]

        if self._can_map:
            try:
                each, losses = vmap(grad_and_value(loss), (None, 0), randomness="different")(parameters, _stacked(rows))
                if not losses.requires_grad:  # else it has used a parameter itself, and not our copy
                    return torch.cat([gradients.reshape(len(rows), -1).float() for gradients in each.values()], 1)
            except (RuntimeError, ValueError, TypeError, NotImplementedError):
                logger.warning("this model's rows cannot be run side by side, so privacy takes them one at a time")
                self._can_map = False
        leaves = {name: parameter.detach().requires_grad_() for name, parameter in parameters.items()}
        flat = torch.zeros(len(rows), self._size, device=next(iter(leaves.values())).device)
        for out, row in zip(flat, rows, strict=True):
            out.copy_(self._flat_gradient(loss(leaves, row), leaves))
        return flat

    def _flat_gradient(self, loss: torch.Tensor, leaves: Tensors) -> torch.Tensor:
        found = torch.autograd.grad(loss, [*leaves.values(), *self._trained.values()], allow_unused=True)
        parts: list[torch.Tensor] = []
        for (name, leaf), gradient, stray in zip(leaves.items(), found, found[len(leaves) :], strict=False):
            if stray is not None:
                raise ConfigError(
                    f"privacy cannot cover a model that reaches {name} other than through its "
                    "layer, as from a plain list: use the layer's attribute, or a ParameterList"
                )
            parts.append((torch.zeros_like(leaf) if gradient is None else gradient.to_dense()).reshape(-1).float())
        return torch.cat(parts)

    def _clipped(self, gradients: torch.Tensor) -> torch.Tensor:
        """Rounding towards zero cannot lengthen a row. One that is not finite counts as zero, with no error."""
        lengths = torch.linalg.vector_norm(gradients, dim=1, dtype=torch.float64)
        factors = _MARGIN * self._grid / lengths.clamp(min=self._clip)
        gradients *= factors.float()[:, None]
        gradients[lost := ~lengths.isfinite() | ~factors.float().isfinite()] = 0
        if lost.any() and not self._has_warned:
            logger.warning("a row's gradient is not finite, and such rows count as zero: look for NaN in the data")
            self._has_warned = True
        return gradients.trunc_().sum(0, dtype=torch.float64).cpu()


def _shape_of(row: Any) -> Any:
    if isinstance(row, Mapping):
        return tuple((key, _shape_of(part)) for key, part in row.items())
    if isinstance(row, list | tuple):
        return tuple(map(_shape_of, row))
    return (row.shape, row.dtype) if isinstance(row, torch.Tensor) else None


def _stacked(rows: list[Any]) -> Any:
    if isinstance(first := rows[0], Mapping):
        return {key: _stacked([row[key] for row in rows]) for key in first}
    if isinstance(first, list | tuple):
        return [_stacked(list(parts)) for parts in zip(*rows, strict=True)]
    return torch.stack(rows)
