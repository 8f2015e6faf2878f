"""Outputs that are known to predict labels, and the accuracy, squared error and ranking that follow from them."""

import enum
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from federatedml.framework.client import Mean, Ranked

_LARGEST_LOGIT = 1e4  # stands for a probability of 0 or 1


class Kind(enum.Enum):
    """What a model's outputs are."""

    CLASSES = enum.auto()  # a logit for each class, along the second axis
    LOGITS = enum.auto()  # of yes or no, for each label
    PROBABILITIES = enum.auto()  # likewise
    SCORES = enum.auto()  # higher for yes, on a scale that is not known
    VALUES = enum.auto()


class Prediction(NamedTuple):
    """A batch's outputs, and the labels that they are held to."""

    kind: Kind
    outputs: Tensor
    labels: Tensor
    ignored: int | None = None  # a label that does not count

    @property
    def counts(self) -> Tensor:
        return torch.ones_like(self.labels, dtype=torch.bool) if self.ignored is None else self.labels != self.ignored

    def means(self) -> dict[str, Mean]:
        if self.kind is Kind.CLASSES:
            return {"accuracy": _mean((self.outputs.argmax(1) == self.labels)[self.counts])}
        if self.outputs.numel() != self.labels.numel() or self.kind is Kind.SCORES:
            return {}
        outputs, labels = self.outputs.double().flatten(), self.labels.flatten()
        if self.kind is Kind.VALUES:
            return {"mse": _mean((outputs - labels).square())}
        return {"accuracy": _mean((outputs > (0 if self.kind is Kind.LOGITS else 0.5)) == (labels > 0.5))}

    def ranked(self, rows: int) -> Ranked | None:
        """For two classes, and one label a row. Several would be several questions, with no one ranking."""
        if self.labels.numel() != rows:
            return None
        if self.kind is Kind.CLASSES and self.outputs.shape[1] == 2:
            scores, labels = self.outputs.double().diff(dim=1)[:, 0][self.counts], self.labels[self.counts]
        elif self.kind not in (Kind.CLASSES, Kind.VALUES) and self.outputs.numel() == rows:
            scores, labels = self.outputs.double().flatten(), self.labels.flatten()
        else:
            return None
        scores = scores.logit() if self.kind is Kind.PROBABILITIES else scores
        scores = scores.where(~scores.isinf(), _LARGEST_LOGIT * scores.sign())
        return Ranked(scores.cpu().numpy(), (labels > 0.5).cpu().numpy())


def by_task(tasks: Collection[str], outputs: Any, labels: Any, rows: int) -> Iterator[Prediction]:
    """What `task_type` says of the model's outputs, if they are one row's each and have that task's form."""
    if isinstance(outputs, Mapping):
        outputs = outputs.get("logits")
    elif isinstance(outputs, tuple | list):  # as transformers' models give, with any loss first
        outputs = next((one for one in outputs if isinstance(one, Tensor) and one.ndim), None)
    if not (isinstance(outputs, Tensor) and isinstance(labels, Tensor) and outputs.shape[:1] == (rows,)):
        return
    if "regression" in tasks and outputs.ndim <= 2:
        yield Prediction(Kind.VALUES, outputs, labels)
    if outputs.ndim > 2 or labels.numel() != rows:
        return
    width, labels = outputs.numel() // rows, labels.flatten()
    if not torch.isin(labels, torch.arange(max(2, width)).to(labels)).all():
        return
    if width > 1 and {"binary", "multi"} & set(tasks):
        yield Prediction(Kind.CLASSES, outputs, labels)
    elif "binary" in tasks:
        yield Prediction(Kind.SCORES, outputs, labels)


def _mean(marks: Tensor) -> Mean:
    return Mean(float(marks.sum(dtype=torch.float64)), marks.numel())
