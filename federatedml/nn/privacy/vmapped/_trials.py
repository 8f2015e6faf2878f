"""Each call that runs side by side is first tried on made-up rows, against the same call on each row alone.

For a few shapes and options, `vmap` takes the rows' own axis for another one, and so mixes rows with no error. That
can depend on the size of the group, too. A trial finds such cases without a list of them. It reads no row and no
weight, and runs on the CPU, where an index out of range is only an error.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor, maybe_get_bdim, peek_interpreter_stack
from torch.func import vmap

_SLOTS = 8  # of a group, which are compared
_TOLERANCE = 1e-3  # as a share of the largest value
_INTEGERS = range(1, 50), range(2)  # the first can be divisors, and the second indices or labels

_verdicts: dict[Hashable, bool] = {}


class Trials:
    """Notes the calls of one pass over so many `rows`. Each kind of call is tried once in a process."""

    def __init__(self, rows: int) -> None:
        self.rows, self._waiting, self._outside = rows, dict[Hashable, _Trial](), _depth()

    def call(self, function: Callable[..., Any], args: list[Any], kwargs: dict[str, Any]) -> Any:
        """Under `vmap`."""
        if self.rows == 1:
            return function(*args, **kwargs)
        if _depth() != self._outside + 1:
            raise NotImplementedError("under a transform of torch.func, a trial cannot tell which tensors are rows'")
        trial = _Trial(function, args, kwargs, self.rows)  # before the call, which may change a shape in place
        result = function(*args, **kwargs)
        if trial.takes_rows and not _verdicts.get(trial.key) and (result is None or _tensors_in(result)):
            self._waiting[trial.key] = trial
        return result

    def require_passed(self) -> None:
        """After `vmap`, and before anything that it gave is used."""
        for key, trial in self._waiting.items():
            if key not in _verdicts:
                _verdicts[key] = trial.passes()
            if not _verdicts[key]:
                name = trial.function.__name__
                raise NotImplementedError(f"here {name} does not give each row what it gives it alone")


class _StandIn(NamedTuple):
    """Takes the place of a tensor whose values a trial makes up."""

    shape: torch.Size  # as one row sees it
    dtype: torch.dtype
    axis: int | None = None  # where the rows lie, unless they all share it
    is_one_copy: bool = False  # of a parameter, with a gradient for each row

    def made_up(self, rows: int, integers: range, generator: torch.Generator) -> Tensor:
        """No two neighbours are alike, or mixing them would not show."""
        if self.axis is None:
            return self._drawn(1, self.shape.numel(), integers, generator).view(self.shape)
        if self.is_one_copy:  # each row sees the same memory from one value further on, which takes little room
            memory = self._drawn(1, self.shape.numel() + rows, integers, generator)[0]
            values = memory.unfold(0, self.shape.numel(), 1)[:rows]
        else:
            values = self._drawn(rows, self.shape.numel(), integers, generator)
        return values.view(rows, *self.shape).movedim(0, self.axis)

    def _drawn(self, rows: int, count: int, integers: range, generator: torch.Generator) -> Tensor:
        if self.dtype.is_floating_point or self.dtype.is_complex:  # rows differ in scale, so that their means do too
            scales = torch.rand(rows, 1, generator=generator) * 0.9 + 0.1
            return torch.rand(rows, count, generator=generator).mul_(scales).to(self.dtype)
        allowed = range(2) if self.dtype is torch.bool else integers
        values = torch.randint(len(allowed), (rows, count), generator=generator)
        values[:, :1] = torch.arange(rows)[:, None] % len(allowed)
        return (values + allowed.start).to(self.dtype)


class _Trial:
    """One call under `vmap`. Its verdict follows from its `key` alone."""

    def __init__(self, function: Callable[..., Any], args: list[Any], kwargs: dict[str, Any], rows: int) -> None:
        self.function, self._rows, self._names = function, rows, tuple(kwargs)
        self._stand_ins: list[_StandIn] = []
        self._arguments, kinds = self._described([*args, *kwargs.values()])
        self.key = function, rows, self._names, kinds
        self.takes_rows = any(one.axis is not None for one in self._stand_ins)

    @torch.no_grad()
    def passes(self) -> bool:
        """It must take one kind of made-up integers at least, and keep rows apart with each that it takes."""
        has_integers = any(not one.dtype.is_floating_point for one in self._stand_ins)
        return {self._agrees(integers) for integers in _INTEGERS[: 1 + has_integers]} - {None} == {True}

    def _described(self, value: Any) -> tuple[Any, Hashable]:
        """The value with its stand-ins, and all of it that a trial depends on."""
        if type(value) in (list, tuple):
            parts = list(map(self._described, value))
            return type(value)(part for part, _ in parts), (type(value), *(kind for _, kind in parts))
        if not isinstance(value, Tensor):
            return value, repr(value.tolist() if isinstance(value, np.ndarray) else value)
        if is_batchedtensor(value):
            axis = maybe_get_bdim(value)
            stand_in = _StandIn(value.shape, value.dtype, axis, not get_unwrapped(value).stride(axis))
        elif value.is_floating_point() or value.is_complex():
            stand_in = _StandIn(value.shape, value.dtype)
        else:  # indices or a mask, which all rows share
            kept = value.to("cpu", copy=True)
            return kept, (kept.shape, kept.dtype, hash(kept.numpy().tobytes()))
        self._stand_ins.append(stand_in)
        return stand_in, stand_in

    def _agrees(self, integers: range) -> bool | None:
        """None if a row alone does not take these values."""
        generator, axes = torch.Generator().manual_seed(0), tuple(one.axis for one in self._stand_ins)
        groups = [one.made_up(self._rows, integers, generator) for one in self._stand_ins]
        slots = sorted({step * (self._rows - 1) // (_SLOTS - 1) for step in range(_SLOTS)})
        try:
            alone = [self._run(*_row_of(groups, axes, slot)) for slot in slots]
        except Exception:
            return None
        is_alike: Callable[[Tensor, Tensor], bool]
        for randomness, is_alike in (("error", _is_close), ("different", Tensor.is_same_size)):
            try:
                together = vmap(self._run, axes, randomness=randomness)(*groups)
            except RuntimeError:  # if it draws random numbers, only shapes can be compared
                continue
            found = ([one[slot] for one in together] for slot in slots)
            return all(
                len(own) == len(row) and all(map(is_alike, own, row)) for own, row in zip(alone, found, strict=True)
            )
        return False

    def _run(self, *tensors: Tensor) -> list[Tensor]:
        """Returns the tensors that the call gives, or else the first one that it takes, which it may write to."""
        remaining = iter(tensors)

        def filled(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(filled, value))
            return next(remaining) if type(value) is _StandIn else value

        arguments = filled(self._arguments)
        count = len(arguments) - len(self._names)
        result = self.function(*arguments[:count], **dict(zip(self._names, arguments[count:], strict=True)))
        return _tensors_in(result) or [tensors[0]]


def _depth() -> int:
    """How many of `torch.func`'s transforms are under way."""
    innermost = peek_interpreter_stack()
    return 0 if innermost is None else innermost.level()


def _row_of(groups: list[Tensor], axes: tuple[int | None, ...], slot: int) -> Iterator[Tensor]:
    for group, axis in zip(groups, axes, strict=True):
        yield group if axis is None else group.select(axis, slot).clone()


def _tensors_in(result: Any) -> list[Tensor]:
    return [one for one in (result if isinstance(result, list | tuple) else [result]) if isinstance(one, Tensor)]


def _is_close(wanted: Tensor, found: Tensor) -> bool:
    if wanted.shape != found.shape or wanted.dtype != found.dtype:
        return False
    wanted, found = wanted.cpu(), found.cpu()
    if not wanted.is_floating_point() or not wanted.numel():
        return torch.equal(wanted, found)
    largest = float(wanted.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(wanted, found, rtol=0, atol=_TOLERANCE * largest + 1e-5, equal_nan=True)
