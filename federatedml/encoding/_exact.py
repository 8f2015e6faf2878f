"""Tensors that are averaged value by value, to float32's own precision: buffers, which are not gradients.

Running statistics of very different sizes lie side by side, and an error that a gradient shrugs off
makes a variance negative. So they are never quantized, clipped or held back. Floats travel as they
are, and not as differences, in which a small value would be lost next to a large old one.

Integers are averaged without weights. A counter of batches follows from a client's number of samples,
so its weighted mean would give the others the sum of those numbers' squares.
"""

from collections.abc import Mapping

import numpy as np

from federatedml.errors import TrainingDataError
from federatedml.kernel import Array

Arrays = Mapping[str, Array]

_LARGEST = float(np.finfo(np.float32).max)


def raw_bytes(array: Array) -> Array:
    return array.reshape(-1).view(np.uint8)


def is_same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.array_equal(raw_bytes(one), raw_bytes(other))


def has_changed(name: str, now: Array, before: Array) -> bool:
    """It refuses a change that would poison the model."""
    if is_same(now, before):
        return False
    if now.dtype.kind == "f":
        allowed = ~_unusual(now)
        if now.shape == before.shape:
            allowed |= (now == before) | (np.isnan(now) & np.isnan(before))
        if not allowed.all():
            raise TrainingDataError(
                f"the buffer {name} has come to hold NaN, infinity or more than float32 can: "
                "training diverged, so lower the learning rate or scale the inputs"
            )
    return True


class ExactMean:
    """Lays tensors out as `values` to be summed, and makes tensors of the sum. `before` is alike at all clients."""

    def __init__(self, now: Arrays, before: Arrays, weight: float) -> None:
        self._now = now
        self._before = {
            name: before[name] if name in before and before[name].shape == array.shape else np.zeros_like(array)
            for name, array in now.items()
        }
        self._parts = [_values(now[name].ravel(), self._before[name].ravel(), weight) for name in now]
        self.values: Array = np.concatenate([np.zeros(0), *self._parts])

    def tensors(self, total: Array, senders: int) -> dict[str, Array]:
        parts = np.split(total, np.cumsum([len(part) for part in self._parts], dtype=int))
        return {
            name: _tensor(part, before.ravel(), senders).astype(self._now[name].dtype).reshape(before.shape)
            for (name, before), part in zip(self._before.items(), parts, strict=False)
        }


def _values(now: Array, before: Array, weight: float) -> Array:
    if now.dtype.kind != "f":  # as steps from before, which are exact however large the counter is
        return (now.astype(np.int64) - before.astype(np.int64)).astype(np.float64)
    # An observer's minimum begins at infinity, and a mask may keep it. There we also say if it still stands.
    unusual = _unusual(now)
    return np.concatenate([np.where(unusual, 0, now).astype(np.float64) * weight, unusual[_unusual(before)]])


def _tensor(total: Array, before: Array, senders: int) -> Array:
    if before.dtype.kind != "f":
        return np.asarray(before.astype(np.int64) + np.rint(total / senders).astype(np.int64))
    values, still_stands = np.split(total, [len(before)])
    kept = np.flatnonzero(_unusual(before))[still_stands > 0]
    values[kept] = before[kept]
    return values


def _unusual(values: Array) -> Array:
    return np.asarray(~(np.abs(values.astype(np.float64)) <= _LARGEST))
