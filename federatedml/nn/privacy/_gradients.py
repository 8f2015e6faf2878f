"""The sum of rows' clipped gradients. Each row's is worked out from that row alone."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from federatedml.nn.privacy._constants import Unchanged
from federatedml.nn.privacy._rows import Rows
from federatedml.nn.privacy.vmapped import PerRow, RowLoss, Whole, side_by_side

logger = logging.getLogger(__name__)

Gradients = tuple[list[PerRow | None], Tensor]  # of some rows: each parameter's, and their class weights

_MARGIN = 0.999  # for the rounding of floats
_SMALLEST_CLIP = 1e-100  # far below it, the squares in a norm underflow


class ClippedSum:
    """One row moves it by at most `grid` in length, whatever the row holds or does.

    A row that raises an error, or whose gradient is not finite, counts as zero. It stops nothing and changes no
    other row's part, since a peer could forge a model on which one chosen row fails. For the same reason, whatever
    a pass writes into the model is undone before the next.

    Floats are rounded differently in groups of different sizes, and forged weights could turn that into other
    gradients. So every group has one size, and its empty slots are filled with copies that count as zero.
    """

    def __init__(
        self,
        model: torch.nn.Module,
        trained: Sequence[Tensor],
        rows: Rows,
        clip: float,
        grid: float,
        at_once: int,
    ) -> None:
        """It runs `at_once` rows side by side. With 0, each gets an ordinary backward pass of its own.

        The `model` holds all the state that a row could write, so a loss that is a module belongs in it.
        """
        self._model, self._trained, self._rows = model, trained, rows
        self._clip, self._grid, self._at_once = max(clip, _SMALLEST_CLIP), grid, at_once
        self._sizes = [parameter.numel() for parameter in trained]
        self._warned: set[str] = set()

    def __call__(self, indices: Iterable[int]) -> Tensor:
        """Of those rows of the data set, in float64 and on the model's device."""
        zeros = partial(torch.zeros, sum(self._sizes), dtype=torch.float64, device=self._trained[0].device)
        total = cache(zeros)  # made only once the first pass has freed its memory
        for gradients, weights in self._gradients_of(indices):
            try:
                self._clip_and_add(total(), gradients, weights)
            except Exception as error:  # it follows from the shapes, which are alike for all rows of a group
                self._note_failure(error)
            gradients.clear()  # before the next pass takes as much again
        return total()

    def _gradients_of(self, indices: Iterable[int]) -> Iterator[Gradients]:
        alike = defaultdict[Any, list[Any]](list)
        for index in indices:
            try:
                shape, row = self._rows.fetch(index)
            except Exception as error:
                self._note_failure(error)
            else:
                alike[shape].append(row)
        size = max(1, self._at_once)
        for rows in alike.values():
            for start in range(0, len(rows), size):
                group = dict(enumerate(rows[start : start + size]))
                yield from self._side_by_side(group) if self._at_once else self._alone(group[0])

    def _note_failure(self, error: BaseException | None = None) -> None:
        fault = "has a gradient that is not finite" if error is None else "fails"
        with suppress(Exception):  # an error's text is the model's code, too
            fault += f" with {error!r}" if error else ""
        self._warn_once("a row %s. Such rows count as zero: look for NaN and for odd labels in the data", fault)

    @contextmanager
    def _undoing_writes(self) -> Iterator[None]:
        before = Unchanged(self._model)
        try:
            with torch.enable_grad():  # a row may fail where the model has turned them off
                yield
        finally:
            if changed := before.restore():
                self._warn_once("a row changes %s. That is undone: under privacy only the optimizer may", changed[0])

    def _warn_once(self, text: str, detail: str) -> None:
        if text not in self._warned:
            logger.warning(text, detail)
        self._warned.add(text)

    def _side_by_side(self, group: Mapping[int, Any]) -> Iterator[Gradients]:
        """Of rows by their slots. When another fails they keep those, and their depth in Python's stack too."""
        slots, waiting = range(self._at_once), [group]
        while waiting:
            filler = next(iter((rows := waiting.pop()).values()))
            try:
                stacked = self._rows.stack([rows.get(slot, filler) for slot in slots])
                with self._undoing_writes():
                    found = side_by_side(self._trained, self._rows.loss_of, stacked, len(slots))
            except Exception:  # of any kind, since a row's values could decide which
                found = None
            if found is not None:
                gradients, weights = found
                yield gradients, weights * weights.new_tensor([slot in rows for slot in slots])
            elif len(rows) == 1:
                yield from self._alone(filler)
            else:
                waiting += dict([*rows.items()][len(rows) // 2 :]), dict([*rows.items()][: len(rows) // 2])

    def _alone(self, row: Any) -> Iterator[Gradients]:
        try:
            with self._undoing_writes():
                gradients, weight = backward(self._trained, self._rows.loss_of, self._rows.batch_of(row))
        except Exception as error:
            self._note_failure(error)
        else:
            yield [None if one is None else Whole(one.reshape(1, -1)) for one in gradients], weight[None]

    def _clip_and_add(self, total: Tensor, gradients: Sequence[PerRow | None], weights: Tensor) -> None:
        squares = sum((one.squared_norms() for one in gradients if one is not None), total.new_zeros(len(weights)))
        scales = _MARGIN * self._grid * weights.to(squares).clamp(0, 1) / squares.sqrt().clamp(min=self._clip)
        if not (is_finite := squares.isfinite() & scales.isfinite()).all():
            self._note_failure()
        for part, gradient in zip(total.split(self._sizes), gradients, strict=True):
            if gradient is not None:
                gradient.add_to(part, scales.where(is_finite, 0))


def backward(trained: Sequence[Tensor], loss_of: RowLoss, batch: Any) -> tuple[list[Tensor | None], Tensor]:
    """An ordinary backward pass, which any model that trains at all allows."""
    try:
        for parameter in trained:
            parameter.grad = None
        loss, weight = loss_of(batch)
        loss.backward()
        return [None if one.grad is None else one.grad.to_dense() for one in trained], weight.detach()
    finally:
        for parameter in trained:
            parameter.grad = None
