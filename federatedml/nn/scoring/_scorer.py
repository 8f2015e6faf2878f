"""From a model's outputs to scores. The loss that it was trained by says what its outputs are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from federatedml.errors import ConfigError
from federatedml.kernel import Array
from federatedml.tables import Recipe

_ROWS_AT_ONCE = 2048
_TO_PROBABILITIES: dict[type, Callable[[Tensor], Tensor]] = {
    nn.BCELoss: lambda outputs: outputs,
    nn.BCEWithLogitsLoss: torch.sigmoid,
    nn.CrossEntropyLoss: lambda outputs: outputs.softmax(1),
    nn.NLLLoss: torch.exp,
}


class Scores(NamedTuple):
    """For two classes, a value for each row: the second class's. For more, one for each class. Or quantities."""

    task: str  # binary, multi or regression
    values: Array
    are_probabilities: bool = False


class Scorer:
    """Runs a trained model on rows that a `Recipe` has read."""

    def __init__(self, model: nn.Module, task_type: str, loss: Any, recipe: Recipe) -> None:
        if task_type not in ("binary", "multi", "regression"):
            raise ConfigError(f"rows are scored for the task_type binary, multi or regression, and not {task_type}")
        self._model, self._task_type, self._recipe = model, task_type, recipe
        self._to_probabilities = next((way for kind, way in _TO_PROBABILITIES.items() if isinstance(loss, kind)), None)

    def __call__(self, features: Array) -> Scores:
        outputs = outputs_of(self._model, features)
        if self._task_type == "regression":
            return Scores("regression", outputs.numpy() * self._recipe.label_scale + self._recipe.label_mean)
        if self._to_probabilities:
            outputs = self._to_probabilities(outputs)
        if outputs.shape[1] == 1:  # to FATE that is a probability, unless the loss says otherwise
            return Scores("binary", outputs[:, 0].numpy(), bool(((outputs >= 0) & (outputs <= 1)).all()))
        if outputs.shape[1] == 2 and self._to_probabilities:
            return Scores("binary", outputs[:, 1].numpy(), True)
        return Scores("multi", outputs.numpy(), self._to_probabilities is not None)


@torch.no_grad()
def outputs_of(model: nn.Module, features: Array) -> Tensor:
    """A row for each, in float64."""
    device = next(model.parameters()).device
    model.eval()
    parts = np.array_split(features, -(-len(features) // _ROWS_AT_ONCE))
    return torch.cat(
        [model(torch.from_numpy(part).to(device).contiguous()).reshape(len(part), -1).cpu() for part in parts]
    ).double()
