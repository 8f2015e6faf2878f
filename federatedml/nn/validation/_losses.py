"""Calls of torch's loss functions, seen wherever they are made: in a loss module, a function or the model itself.

A call says what shapes cannot: which outputs meet which labels, which labels count, and what the mean divides by.
"""

import enum
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from federatedml.nn.validation._marks import Kind, Prediction

_KINDS: dict[Any, Kind] = {
    **dict.fromkeys([functional.cross_entropy, functional.nll_loss], Kind.CLASSES),
    functional.binary_cross_entropy_with_logits: Kind.LOGITS,
    functional.binary_cross_entropy: Kind.PROBABILITIES,
    **dict.fromkeys(
        [functional.mse_loss, functional.l1_loss, functional.smooth_l1_loss, functional.huber_loss], Kind.VALUES
    ),
}


class Reduction(enum.Enum):
    """What a call makes of its labels' losses."""

    NONE = enum.auto()
    SUM = enum.auto()
    MEAN = enum.auto()


class Call(NamedTuple):
    """One call of a loss function."""

    prediction: Prediction
    reduction: Reduction
    value: float  # summed, if there is one for each label
    weight: float  # what a mean divides by: the number of labels that count, or their class weights
    tolerance: float  # for the rounding of a loss

    def is_mean(self, loss: float) -> bool:
        """Whether that is the mean of this call's losses."""
        total = self.value * self.weight if self.reduction is Reduction.MEAN else self.value
        return not self.weight or math.isclose(loss * self.weight, total, rel_tol=self.tolerance)

    def is_all_of(self, loss: float, rows: int) -> bool:
        """Whether that loss has no other term, mask or weights."""
        sums = (loss, loss * rows) if self.reduction is not Reduction.MEAN else ()
        return self.is_mean(loss) or any(math.isclose(one, self.value, rel_tol=self.tolerance) for one in sums)


def tolerance(is_half_precision: bool) -> float:
    return 2e-2 if is_half_precision else 1e-4


@contextmanager
def noting_calls(trainer: Any) -> Iterator[list[Call]]:
    """transformers' label smoothing is a loss of its own, and is noted too."""
    smoother, noting = trainer.label_smoother, _Noting()

    def smooth(outputs: Any, labels: Tensor, shift_labels: bool = False) -> Any:
        loss = smoother(outputs, labels, shift_labels=shift_labels)
        logits = outputs["logits"] if isinstance(outputs, dict) else outputs[0]
        logits, labels = (logits[..., :-1, :], labels[..., 1:]) if shift_labels else (logits, labels)
        options = {"ignore_index": smoother.ignore_index}
        noting.calls.append(_call(Kind.CLASSES, logits.flatten(0, -2), labels.flatten(), options, loss))
        return loss

    trainer.label_smoother = smoother and smooth
    try:
        with noting:
            yield noting.calls
    finally:
        trainer.label_smoother = smoother


class _Noting(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func in _KINDS:
            self.calls.append(_call(_KINDS[func], args[0], args[1], kwargs or {}, result))
        return result


def _call(kind: Kind, outputs: Tensor, labels: Tensor, options: dict[str, Any], value: Tensor) -> Call:
    if kind is not Kind.CLASSES:
        weight = float(torch.broadcast_shapes(outputs.shape, labels.shape).numel())
        prediction = Prediction(kind, outputs, labels)
    else:
        outputs, labels = (outputs[None], labels[None]) if outputs.ndim == 1 else (outputs, labels)
        if labels.is_floating_point():  # shares of the classes, for which torch's mean ignores class weights
            prediction, weights = Prediction(kind, outputs, labels.argmax(1)), None
        else:
            prediction, weights = Prediction(kind, outputs, labels, options["ignore_index"]), options.get("weight")
        counted = prediction.labels[prediction.counts].long()
        weight = float(len(counted) if weights is None else weights.double()[counted].sum())
    is_summed = options.get("reduction") == "sum" or options.get("size_average") is False
    reduction = Reduction.NONE if value.ndim else Reduction.SUM if is_summed else Reduction.MEAN
    return Call(prediction, reduction, float(value.double().sum()), weight, tolerance(value.element_size() < 4))
