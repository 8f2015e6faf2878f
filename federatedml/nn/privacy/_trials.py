"""Each call that runs side by side is first tried on made-up rows, against the same call on each row alone.

For a few shapes and options, `vmap` takes the rows' own axis for another one, and so mixes rows with no error. That
can depend on the size of the group, too. A trial finds such cases without a list of them, and reads no real row.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor, maybe_get_bdim
from torch.func import vmap

_SLOTS = 8  # of a group, which are compared
_TOLERANCE = 0.01  # as a share of the largest value; some devices multiply with only ten bits
# Made-up integers serve as indices, labels or divisors. Off the CPU, an index out of range would end the process.
_INTEGERS = range(2), range(1), range(1, 2)

_verdicts: dict[Hashable, bool] = {}


class _Own(NamedTuple):
    """Stands for a tensor of which each row has its own."""

    shape: torch.Size  # of one row's
    dtype: torch.dtype
    device: torch.device
    axis: int  # where the rows lie
    is_one_copy: bool  # which all rows see, as of a parameter

    def made_up(self, rows: int, integers: range, generator: torch.Generator) -> Tensor:
        shape = 1 if self.is_one_copy else rows, *self.shape
        if self.dtype.is_floating_point or self.dtype.is_complex:  # rows differ in scale, so that their means do too
            scales = torch.rand(shape[0], *[1] * len(self.shape), generator=generator) * 0.9 + 0.1
            values = torch.rand(shape, generator=generator).mul_(scales)
        else:
            allowed = integers if self.device.type == "cpu" or self.dtype is torch.bool else range(1)
            values = torch.randint(allowed.start, allowed.stop, shape, generator=generator)
        return values.to(self.device, self.dtype).expand(rows, *self.shape).movedim(0, self.axis)


class Trials:
    """Notes the calls of one pass over so many `rows`. Each kind of call is tried once in a process."""

    def __init__(self, rows: int) -> None:
        self.rows, self._waiting = rows, dict[Hashable, _Trial]()

    def call(self, function: Callable[..., Any], args: list[Any], kwargs: dict[str, Any]) -> Any:
        """Under `vmap`."""
        if self.rows == 1:
            return function(*args, **kwargs)
        trial = _Trial(function, args, kwargs, self.rows)  # before the call, which may change a shape in place
        result = function(*args, **kwargs)
        if trial.owns and not _verdicts.get(trial.key) and (result is None or _tensors_in(result)):
            self._waiting[trial.key] = trial
        return result

    def require_passed(self) -> None:
        """After `vmap`, and before anything that it gave is used."""
        for key, trial in self._waiting.items():
            if key not in _verdicts:
                _verdicts[key] = any(map(trial.passes, _INTEGERS))
            if not _verdicts[key]:
                raise NotImplementedError(
                    f"here {trial.function.__name__} does not give each row what it gives it alone"
                )


class _Trial:
    """One call under `vmap`, with nothing of its rows but their shapes and types."""

    def __init__(self, function: Callable[..., Any], args: list[Any], kwargs: dict[str, Any], rows: int) -> None:
        self.function, self._rows, self._names = function, rows, tuple(kwargs)
        self.owns: list[_Own] = []
        self._arguments, kinds = self._described([*args, *kwargs.values()])
        self.key = function, rows, self._names, kinds

    def _described(self, value: Any) -> tuple[Any, Hashable]:
        """With a stand-in for each of the rows' own tensors. And all of it that could decide how `vmap` goes on."""
        if type(value) in (list, tuple):
            parts = list(map(self._described, value))
            return type(value)(part for part, _ in parts), (type(value), *(kind for _, kind in parts))
        if not isinstance(value, Tensor):
            return value, float if type(value) is float else repr(value)
        if not is_batchedtensor(value):
            chosen = int(value.sum()) if value.dtype is torch.bool else None  # a mask is so many indices
            return value, (value.shape, value.dtype, value.device, chosen)
        axis = maybe_get_bdim(value)
        self.owns.append(
            own := _Own(value.shape, value.dtype, value.device, axis, not get_unwrapped(value).stride(axis))
        )
        return own, own

    @torch.no_grad()
    def passes(self, integers: range) -> bool:
        generator, axes = torch.Generator().manual_seed(0), tuple(own.axis for own in self.owns)
        groups = [own.made_up(self._rows, integers, generator) for own in self.owns]
        slots = sorted({step * (self._rows - 1) // (_SLOTS - 1) for step in range(_SLOTS)})
        try:
            alone = [
                self._run(*(one.select(axis, slot).clone() for one, axis in zip(groups, axes, strict=True)))
                for slot in slots
            ]
        except Exception:
            return False
        is_alike: Callable[[Tensor, Tensor], bool] = _is_close
        try:
            together = vmap(self._run, axes)(*groups)
        except RuntimeError:  # it draws random numbers, so only shapes can be compared
            is_alike, together = Tensor.is_same_size, []
            with suppress(RuntimeError):
                together = vmap(self._run, axes, randomness="different")(*groups)
        return all(
            len(wanted) == len(together) and all(map(is_alike, wanted, (one[slot] for one in together)))
            for slot, wanted in zip(slots, alone, strict=True)
        )

    def _run(self, *owns: Tensor) -> list[Tensor]:
        """Returns the tensors that the call gives, or else the first one that it takes, which it may write to."""
        remaining = iter(owns)

        def filled(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(filled, value))
            return next(remaining) if type(value) is _Own else value

        arguments = filled(self._arguments)
        count = len(arguments) - len(self._names)
        result = self.function(*arguments[:count], **dict(zip(self._names, arguments[count:], strict=True)))
        return _tensors_in(result) or [owns[0]]


def _tensors_in(result: Any) -> list[Tensor]:
    return [one for one in (result if isinstance(result, list | tuple) else [result]) if isinstance(one, Tensor)]


def _is_close(wanted: Tensor, found: Tensor) -> bool:
    if wanted.shape != found.shape or wanted.dtype != found.dtype:
        return False
    if not wanted.is_floating_point() or not wanted.numel():
        return torch.equal(wanted, found)
    largest = float(wanted.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(wanted, found, rtol=0, atol=_TOLERANCE * largest + 1e-5, equal_nan=True)
