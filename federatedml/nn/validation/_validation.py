"""One pass over a site's validation rows. It takes the task from what the user has said, and never from shapes."""

import logging
import math
import random
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from accelerate.utils import send_to_device
from torch import Tensor

from federatedml.errors import ConfigError
from federatedml.framework.client import Mean, Ranked, Tally
from federatedml.kernel import Array
from federatedml.nn.validation._loss_sum import BatchLoss, Split, loss_over
from federatedml.nn.validation._losses import Call, Reduction, noting_calls, tolerance
from federatedml.nn.validation._marks import Prediction, by_task
from federatedml.nn.validation._own import Metric, sums_of
from federatedml.nn.validation._passes import batches_of, looking

logger = logging.getLogger(__name__)

Collate = Callable[[list[Any]], Any]

_TASK_OF = {"accuracy": "multi", "auc": "binary", "ks": "binary", "mse": "regression"}  # to ask for one says so much
_OWN = "or supply a metric of your own, in fed_args' metrics"
_NO_LOSS = (
    "the loss of a batch does not follow from the losses of its parts, as with a loss over pairs of rows or one that "
    f"divides by weights of its own. Use one of torch's losses with its weight and ignore_index, {_OWN}"
)
_NO_TASK = (
    "neither a call of one of torch's losses nor task_type shows that the outputs are {}. Use such a loss, " + _OWN
)
_WHY_NOT = {
    "loss": _NO_LOSS,
    "accuracy": _NO_TASK.format("for classes"),
    "mse": _NO_TASK.format("quantities"),
    **dict.fromkeys(("auc", "ks"), _NO_TASK.format("for two classes")),
}


class _Run(NamedTuple):
    """All that running the loss on one batch shows."""

    rows: int
    loss: float
    calls: list[Call]
    outputs: Any
    labels: Any

    @property
    def is_torchs_own(self) -> bool:
        return len(self.calls) == 1 and self.calls[0].is_all_of(self.loss, self.rows)

    def batch_loss(self, tolerance: float) -> BatchLoss:
        means = (call for call in self.calls if call.reduction is Reduction.MEAN or call.is_mean(self.loss))
        if (mean := next(means, None)) is None:
            return BatchLoss(self.loss, self.rows, None, False, self.is_torchs_own, tolerance)
        is_sure = mean.reduction is Reduction.MEAN or mean.weight not in (0, 1)
        return BatchLoss(self.loss, self.rows, mean.weight, is_sure, self.is_torchs_own, tolerance)

    def predictions(self, tasks: Collection[str]) -> list[Prediction]:
        """The most telling comes last. A call tells of the task if it is the whole loss, or takes the labels."""
        telling = self.calls if self.is_torchs_own else list(filter(self._takes_the_labels, self.calls))
        from_loss = [telling[0].prediction] if len(telling) == 1 else []
        return [*by_task(tasks, self.outputs, self.labels, self.rows), *from_loss]

    def _takes_the_labels(self, call: Call) -> bool:
        """Where each row has several, and the call leaves their losses apart, some may be masked out later."""
        given = call.prediction.labels
        if not isinstance(self.labels, Tensor) or (call.reduction is Reduction.NONE and given.numel() > self.rows):
            return False
        return torch.equal(given.flatten().double(), self.labels.flatten().double())


class Validation:
    """Scores a trainer's model on its validation rows, in sums that sites can pool."""

    def __init__(self, trainer: Any, metrics: Mapping[str, Metric], needed: str | None) -> None:
        """It raises if it cannot give the metric that is `needed`, and says why it leaves any other out."""
        self._trainer, self._metrics, self._needed = trainer, metrics, needed
        self._tasks = set(filter(None, [trainer.task_type, _TASK_OF.get(needed or "")]))
        is_coarse = (
            trainer.args.bf16 or trainer.args.fp16 or any(p.element_size() < 4 for p in trainer.model.parameters())
        )
        self._tolerance = tolerance(is_coarse)
        self._has_explained = False

    def __call__(self) -> Tally:
        trainer, sums = self._trainer, _Sums(self._metrics, self._tasks)
        splits: list[Split | None] = []
        with looking(trainer):
            for rows in (
                trainer.eval_dataset.values() if isinstance(trainer.eval_dataset, dict) else [trainer.eval_dataset]
            ):
                loader, mixed = trainer.get_eval_dataloader(rows), _Reservoir()
                for some in batches_of(trainer, loader):
                    run = self._run(batch := loader.collate_fn(some), len(some))
                    sums.add(run, self._tolerance)
                    mixed.add(some)
                    if not run.is_torchs_own:
                        splits.append(self._split(some, loader.collate_fn, batch, run))
                if mixed.rows:  # sorted rows are alike within each batch
                    splits.append(self._split(mixed.rows, loader.collate_fn, loader.collate_fn(mixed.rows)))
        self._explain(tally := sums.tally(list(filter(None, splits))))
        return tally

    def _run(self, batch: Any, rows: int) -> _Run:
        trainer, outputs = self._trainer, list[Any]()
        batch = send_to_device(batch, trainer.args.device)  # a copy, from which the loss may take the labels out
        labels = _labels_of(batch)
        with (
            trainer.model.register_forward_hook(lambda *call: outputs.append(call[-1])),
            noting_calls(trainer) as calls,
        ):
            loss = trainer.compute_loss(trainer.model, batch)
        return _Run(rows, float(loss), calls, outputs[-1] if outputs else None, labels)

    def _split(self, rows: list[Any], collate: Collate, batch: Any, whole: _Run | None = None) -> Split | None:
        """None if it is too small to split, or if the model does not take its parts."""
        if len(rows) < 2:
            return None
        cut = max(len(rows) // 3, min(2, len(rows) - 2), 1)
        try:
            parts = [
                self._run(_sliced(batch, part, len(rows)) or collate(rows[part]), len(rows[part]))
                for part in (slice(cut), slice(cut, None))
            ]
            again = self._run(_sliced(batch, slice(None), len(rows)) or collate(rows), len(rows))
            runs = [whole or self._run(batch, len(rows)), again, *parts]
        except Exception as error:
            logger.debug("a part of a validation batch fails with %r", error)
            return None
        first, second, *rest = (run.batch_loss(self._tolerance) for run in runs)
        return Split(first, second, rest) if all(math.isfinite(run.loss) for run in runs) else None

    def _explain(self, tally: Tally) -> None:
        if not tally.rows or not tally.is_finite:
            return
        if self._needed and self._needed not in tally.metrics:
            raise ConfigError(
                f"the best model goes by {self._needed}, which cannot be pooled: {_WHY_NOT[self._needed]}"
            )
        if not self._has_explained:
            if "loss" not in tally.means:
                logger.warning("validation leaves the loss out: %s", _NO_LOSS)
            if not set(tally.metrics) & set(_TASK_OF):
                logger.info("validation gives no accuracy or mse: %s", _NO_TASK.format("for classes, or quantities"))
        self._has_explained = True


class _Sums:
    """Of the batches so far. A metric that one batch lacks is lacking."""

    def __init__(self, metrics: Mapping[str, Metric], tasks: Collection[str]) -> None:
        self._metrics, self._tasks = metrics, tasks
        self._losses: list[BatchLoss] = []
        self._means: list[dict[str, Mean]] = []
        self._ranked: list[Ranked | None] = []
        self._own: dict[str, Array] = {}

    def add(self, run: _Run, tolerance: float) -> None:
        predictions = run.predictions(self._tasks)
        self._losses.append(run.batch_loss(tolerance))
        self._means.append({name: mean for one in predictions for name, mean in one.means().items()})
        self._ranked.append(next(filter(None, (one.ranked(run.rows) for one in reversed(predictions))), None))
        for name, metric in self._metrics.items():
            self._own[name] = sums_of(name, metric, run.outputs, run.labels, self._own.get(name))

    def tally(self, splits: list[Split]) -> Tally:
        if not (rows := sum(batch.rows for batch in self._losses)):
            return Tally()
        loss = loss_over(self._losses, splits)
        if loss is None and all(split.whole.is_torchs_own for split in splits):
            return Tally(rows, own=self._own)  # its outputs or labels depend on the batch, as contrastive ones do
        means = {"loss": loss} if loss else {}
        for name in self._means[0]:
            if all(name in batch for batch in self._means):
                means[name] = Mean(*map(sum, zip(*(batch[name] for batch in self._means), strict=True)))
        ranked = Ranked(*map(np.concatenate, zip(*self._ranked, strict=True))) if all(self._ranked) else None
        return Tally(rows, means, ranked, self._own)


class _Reservoir:
    """A batch of rows from all over a set, the same in every pass."""

    def __init__(self) -> None:
        self.rows: list[Any] = []
        self._size, self._seen, self._random = 0, 0, random.Random(0)

    def add(self, batch: list[Any]) -> None:
        self._size = self._size or max(2, len(batch))
        for row in batch:
            self._seen += 1
            if len(self.rows) < self._size:
                self.rows.append(row)
            elif (place := self._random.randrange(self._seen)) < self._size:
                self.rows[place] = row


def _sliced(batch: Any, part: slice, rows: int) -> Any:
    """With the padding and the random masks that the whole has. None unless it is tensors with the rows first."""
    is_named = isinstance(batch, Mapping)
    tensors: Any = [*batch.values()] if is_named else batch if isinstance(batch, list | tuple) else [None]
    if not all(isinstance(one, Tensor) and one.shape[:1] == (rows,) for one in tensors):
        return None
    return {name: one[part] for name, one in batch.items()} if is_named else [one[part] for one in tensors]


def _labels_of(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return batch.get("labels", batch.get("label"))
    return batch[1] if isinstance(batch, list | tuple) and len(batch) == 2 else None
