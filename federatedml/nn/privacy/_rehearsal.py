"""Before any peer's weights arrive, a site checks that its private steps will learn what ordinary ones would.

No list of faulty losses could be complete, so this compares the gradients themselves. Its errors reach the other
parties, so they say nothing of any row. The site's own log has the rest.
"""

import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from federatedml.errors import ConfigError, DataError, FlasheError
from federatedml.nn.privacy._constants import Constants, Unchanged, refuse_changes
from federatedml.nn.privacy._gradients import ClippedSum, backward
from federatedml.nn.privacy._labels import counts_of_labels, labels_in
from federatedml.nn.privacy._rows import Rows, overriding
from federatedml.nn.privacy.vmapped import Whole, other_generators, side_by_side

logger = logging.getLogger(__name__)

_PROBES = 16  # rows whose gradients are compared
_COMPARED = 2**14  # values of each tensor, at most
_LABELS = 4  # of a row, by which probes are chosen
_WHOLE_VALUES = 2**24  # of gradients that are made whole, at once
_ACTIVATIONS = 2**23  # values in a group, beyond which more rows at once gain nothing
_FEW = 4  # rows in a group, however large they are
_SHAPES = 2  # of probes, above which rows are too unlike to fill groups
_TINY = 1e-6  # as a clip, so that rows of any size count alike
_DROPOUTS = nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout
_NO_GRADIENT = "None of the inputs have requires_grad"  # as torch's reentrant checkpoint warns


class Rehearsal:
    """Tries a model and its loss on a site's own rows, and refuses what private steps would get wrong."""

    def __init__(
        self, model: nn.Module, trained: Sequence[Tensor], rows: Rows, batch_size: int, is_coarse: bool
    ) -> None:
        """The arithmetic `is_coarse` in half precision."""
        self._model, self._trained, self._rows, self._batch_size = model, trained, rows, batch_size
        self._tolerance = 0.1 if is_coarse else 0.005

    def run(self, constants: Constants, seconds: float, forgives_rows: bool) -> int:
        """Returns how many rows can run side by side, or 0. It looks for faulty rows for so many `seconds` at most.

        It `forgives_rows` if the weights may be a peer's, who could have forged them to be refused only with some row.
        It then refuses only what it also refuses under weights of its own.
        """
        if not forgives_rows:
            return self._run(constants, seconds, forgives_rows)
        with suppress(FlasheError):
            return self._run(constants, seconds / 2, forgives_rows)
        logger.warning("privacy's check fails under the weights of the earlier job, and is tried under random ones")
        with _redrawn(self._trained):
            return self._run(constants, seconds / 2, forgives_rows)

    def _run(self, constants: Constants, seconds: float, forgives_rows: bool) -> int:
        before = Unchanged(self._model)
        self._model.train()
        chosen = self._choose_probes(self._scan(time.monotonic() + seconds, forgives_rows))
        refuse_changes(before.restore())
        constants.require_same()
        at_once = self._try_gradients(chosen)
        refuse_changes(before.restore())
        constants.require_same()
        return at_once

    def _try_gradients(self, chosen: list[int]) -> int:
        probes = [self._rows.dataset[index] for index in chosen]
        size = max(2, min(self._batch_size, _PROBES))
        groups = [probes[at : at + size] for at in range(0, len(probes), size)]
        if (steady := self._stop_dropout(groups)) is None:
            logger.warning(
                "privacy could not check its gradients against ordinary ones, since those differ from try to try or "
                "the rows make no batch. See to it that the loss of a batch is the mean of each row's own"
            )
            self._compare([[row] for row in probes])
            return self._most_at_once(chosen)
        with overriding(steady):
            self._compare(groups)
        most = self._most_at_once(chosen)
        with overriding(steady):
            return most if most and self._agrees_side_by_side(chosen[:4]) else 0

    @torch.no_grad()
    def _scan(self, deadline: float, forgives_rows: bool) -> dict[int, tuple[float, ...]]:
        """Runs the model on every row. Returns the first few labels of each that works."""
        rows, labels = self._rows, dict[int, tuple[float, ...]]()
        for start in range(0, len(rows.dataset), self._batch_size):
            indices = range(start, min(start + self._batch_size, len(rows.dataset)))
            try:
                rows.loss_of(batch := rows.collate([rows.dataset[index] for index in indices]))
                labels.update(zip(indices, self._labels_in(batch, len(indices)), strict=True))
            except Exception:
                for index in indices:
                    labels.update(self._try_alone(index, forgives_rows))
            if time.monotonic() > deadline and indices.stop < len(rows.dataset):
                logger.warning(
                    "privacy had time to try only the first %d rows. Any that fail count as zero", indices.stop
                )
                break
        if not labels:
            raise DataError("the model or its loss fails on all of this site's rows: this site's log has the cause")
        return labels

    def _try_alone(self, index: int, forgives_rows: bool) -> dict[int, tuple[float, ...]]:
        for copies in (2, 1):
            try:
                self._rows.loss_of(batch := self._rows.collate([self._rows.dataset[index]] * copies))
                return {index: self._labels_in(batch, copies)[0]}
            except Exception as error:
                failure = error
        logger.error("row %d fails with %r", index, failure)
        if forgives_rows:
            return {}
        raise DataError(
            f"one of this site's rows fails with {type(failure).__name__}, and this site's log says which and why. "
            "Look for NaN, for a label out of range, and for shapes that do not fit the model or its loss"
        ) from failure

    def _labels_in(self, batch: Any, count: int) -> list[tuple[float, ...]]:
        if (labels := labels_in(batch, count)) is None:
            return [()] * count
        return list(map(tuple, labels[:, :_LABELS].double().nan_to_num().tolist()))

    def _choose_probes(self, labels: dict[int, tuple[float, ...]]) -> list[int]:
        """Rows with the extremes of each label come first, so that a rare class or event is among them."""
        indices, width = list(labels), min(map(len, labels.values()))
        table = np.array([values[:width] for values in labels.values()])
        extremes = [indices[row] for column in table.T for row in (column.argmax(), column.argmin())]
        distinct = {values: index for index, values in labels.items()}
        return list(dict.fromkeys([*extremes, *distinct.values(), *labels]))[:_PROBES]

    def _stop_dropout(self, groups: list[list[Any]]) -> list[tuple[Any, str, Any]] | None:
        """What makes gradients the same from try to try. It leaves training mode on if nothing else is random."""
        layers = list(self._model.modules())
        rates: list[tuple[Any, str, Any]] = [(layer, "p", 0.0) for layer in layers if isinstance(layer, _DROPOUTS)]
        rates += [(layer, "dropout", 0.0) for layer in layers if isinstance(layer, nn.RNNBase | nn.MultiheadAttention)]
        generators = _generators()
        with overriding(rates):
            if all(map(self._repeats, groups)) and _generators() == generators:  # LayerDrop often repeats by chance
                return rates
        changes = [*rates, *((layer, "training", False) for layer in layers if not isinstance(layer, nn.RNNBase))]
        with overriding(changes):
            return changes if all(map(self._repeats, groups)) else None

    def _repeats(self, group: list[Any]) -> bool:
        try:
            first, second = (self._gradient(self._rows.collate(group))[0].nan_to_num() for _ in range(2))
        except Exception:
            return len(group) == 1
        return bool((first - second).norm() <= self._tolerance / 10 * first.norm())

    def _compare(self, groups: list[list[Any]]) -> None:
        """A row is shown twice only if the model takes no batch of one, so that no one row decides it."""
        self._rows.copies = 1
        if not any(self._takes(row) for group in groups for row in group):
            self._rows.copies = 2
        try:
            if all(self._is_sum_of_rows(group) for group in groups):
                return
        except ConfigError:
            raise
        except Exception as failure:
            logger.error("the gradient of a row alone fails with %r", failure)
            raise ConfigError(
                f"privacy needs the gradient of each row alone, and that fails with {type(failure).__name__}: this "
                "site's log has the cause. The model and its loss must take a batch of one row, or of one row twice"
            ) from failure
        raise ConfigError(
            "privacy takes each row alone, and here that does not give the gradient that the rows give in a batch. "
            "The loss may be over several rows, as Cox's, ranking and contrastive ones are: use one that is a mean "
            "over rows, such as a discrete-time hazard. Or it divides by weights of its own: pass class weights to "
            "CrossEntropyLoss. Or the model mixes rows, or reads their padding: give it a mask"
        )

    def _takes(self, row: Any) -> bool:
        try:
            self._rows.loss_of(self._rows.alone(row))
        except Exception:
            return False
        return True

    def _is_sum_of_rows(self, group: list[Any]) -> bool:
        """Whether the batch's gradient is the sum of its rows' own, times some number."""
        alone = [self._gradient(self._rows.alone(row)) for row in group]
        if len(group) == 1:
            return True
        together, _ = self._gradient(self._rows.collate(group))
        if not together.isfinite().all():
            finite = [row for row, (gradient, _) in zip(group, alone, strict=True) if gradient.isfinite().all()]
            return not 0 < len(finite) < len(group) or self._is_sum_of_rows(finite)
        each = torch.stack(
            [gradient * weight if gradient.isfinite().all() else 0 * together for gradient, weight in alone]
        )
        if self._fits(each, torch.ones(len(each)), together):
            return True
        # A mean over tokens weights each row by its length. DP-SGD counts rows alike, which is its usual meaning.
        if any(self._fits(each, one, together) for one in counts_of_labels(self._rows.collate(group), len(group))):
            logger.info("under privacy each row counts alike, however many tokens or labels it has")
            return True
        return False

    def _fits(self, each: Tensor, shares: Tensor, together: Tensor) -> bool:
        total = shares.to(each) @ each
        scales = shares.to(each) * (max(0.0, float(total @ together / (total @ total))) if total.any() else 0.0)
        return bool((scales @ each - together).norm() <= self._tolerance * (scales @ each.norm(dim=1)))

    def _gradient(self, batch: Any) -> tuple[Tensor, float]:
        """Some values of each tensor's, and the class weight."""
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            try:
                gradients, weight = backward(self._trained, self._rows.loss_of, batch)
            except RuntimeError:
                _refuse_cut_off(heard)
                raise
        if any(gradient is None for gradient in gradients):
            _refuse_cut_off(heard)
        parts = []
        for parameter, gradient in zip(self._trained, gradients, strict=True):
            stride = -(-parameter.numel() // _COMPARED) | 1  # odd, so that it seldom stays in one column
            parts.append((torch.zeros_like(parameter) if gradient is None else gradient).flatten()[::stride].cpu())
        return torch.cat([part.double() for part in parts]), float(weight)

    def _most_at_once(self, chosen: list[int]) -> int:
        rows = self._rows
        for count in (1, 2):  # a group of one still spares the layers' whole gradients
            try:
                stacked = rows.stack([rows.fetch(chosen[0])[1]] * count)
                gradients, _ = side_by_side(self._trained, rows.loss_of, stacked, count)
            except Exception as error:
                logger.warning("privacy takes rows one at a time, as this model's cannot run side by side: %r", error)
                return count - 1
        if len({rows.fetch(index)[0] for index in chosen}) > _SHAPES:
            logger.warning("rows differ in shape, so privacy takes them one at a time: pad them for speed")
            return 1
        if self._batch_size == 1:
            return 1
        whole = sum(one.gradients.shape[1] for one in gradients if isinstance(one, Whole))
        with _Counting() as activations:
            rows.loss_of(rows.alone(rows.dataset[chosen[0]]))
        enough = max(min(self._batch_size, _FEW), _ACTIVATIONS // activations.values)
        return max(1, min(enough, _WHOLE_VALUES // max(1, whole)))

    def _agrees_side_by_side(self, few: list[int]) -> bool:
        """With ordinary backward passes."""
        sizes = min(self._batch_size, len(few)), 0
        fast, slow = (ClippedSum(self._model, self._trained, self._rows, _TINY, 1, size)(few) for size in sizes)
        if not (agrees := bool((fast - slow).norm() <= self._tolerance * len(few))):
            logger.warning("this model's rows differ when side by side, so privacy takes them one at a time")
        return agrees


class _Counting(TorchFunctionMode):
    """Counts the values that torch's functions return."""

    values = 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if isinstance(result := func(*args, **kwargs or {}), Tensor):
            self.values += result.numel()
        return result


@contextmanager
def _redrawn(parameters: Sequence[Tensor]) -> Iterator[None]:
    kept, generator = [one.data for one in parameters], torch.Generator().manual_seed(0)
    try:
        for one in parameters:
            inputs = one[0].numel() if one.ndim else 1
            one.data = (torch.randn(one.shape, generator=generator) / inputs**0.5).to(one)
        yield
    finally:
        for one, data in zip(parameters, kept, strict=True):
            one.data = data


def _generators() -> list[Any]:
    return [torch.get_rng_state().tolist(), *other_generators()]


def _refuse_cut_off(heard: list[warnings.WarningMessage]) -> None:
    if any(_NO_GRADIENT in str(one.message) for one in heard):
        raise ConfigError(
            "gradient checkpointing of the reentrant kind leaves trained parameters with no gradient here, so they "
            "would get only noise: pass use_reentrant=False to checkpoint"
        )
