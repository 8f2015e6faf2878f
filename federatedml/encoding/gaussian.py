"""Gaussian noise from secret randomness, by Marsaglia and Tsang's ziggurat.

The area under the bell curve is covered by layers of equal area. A draw picks a layer and a point along it, from
64 bits. Nearly all such points lie under the layer above, and so under the curve. The rest are tested one by one.
"""

import functools
import math

import numpy as np

from federatedml.kernel import LAYERS, Array, loops, points_of
from federatedml.secureprotol.prf import private_random

_WORD = np.dtype("<i8")
_FAR = 4.0
_AT_ONCE = 2**15  # draws, so that they stay in a core's cache


def add_noise(values: Array, deviation: float) -> None:
    """To float64 values in place. They are then rounded, since a sum of floats can show its parts in its last bits."""
    places, doubtful, outside = [], [], np.empty(_AT_ONCE, "<i8")
    for start in range(0, len(values), _AT_ONCE):
        part = values[start : start + _AT_ONCE]
        words = private_random(len(part), _WORD)
        found = outside[: loops().add_points(words, _widths(), deviation, part, outside[: len(part)])]
        places.append(start + found)
        doubtful.append(words[found])
    left = np.concatenate(places)
    values[left] = np.rint(values[left] + deviation * _settled(np.concatenate(doubtful)))


def _settled(words: Array) -> Array:
    """The full test of any draw. The lowest layer's end stands for the tail, and a point above the curve is redrawn."""
    widths = _widths()
    points, layers = points_of(words, widths)
    in_tail = (layers == 0) & (np.abs(points) >= widths[1])
    low, high = _bell(widths[layers]), _bell(widths[layers + 1])
    is_above = (layers > 0) & (low + (high - low) * _uniform(len(points)) > _bell(points))
    points[in_tail] = np.copysign(_tail(int(in_tail.sum()), widths[1]), points[in_tail])
    if is_above.any():
        points[is_above] = _settled(private_random(int(is_above.sum()), _WORD))
    return points


def _tail(count: int, start: float) -> Array:
    """Marsaglia's method. It has no end, where a hard edge would tell of a row that pushed a value beyond it."""
    found = np.zeros(0)
    while len(found) < count:
        beyond, other = _exponential(count) / start, _exponential(count)
        found = np.append(found, start + beyond[2 * other > beyond**2])
    return found[:count]


def _exponential(count: int) -> Array:
    """What lies beyond any point is exponential again, so the far draws go on with fresh bits."""
    drawn = -np.log(_uniform(count))
    if (is_far := drawn > _FAR).any():
        drawn[is_far] = _FAR + _exponential(int(is_far.sum()))
    return np.asarray(drawn)


def _uniform(count: int) -> Array:
    """Above 0, and up to 1."""
    return np.asarray(((private_random(count, _WORD) & (2**53 - 1)) + 1) * 2.0**-53)


def _bell(points: Array) -> Array:
    return np.asarray(np.exp(-np.square(points) / 2))


@functools.cache
def _widths() -> Array:
    """Of each layer, from the lowest, and then 0. The tail starts where the layers then just reach the top."""

    def stack(start: float) -> list[float]:
        height = math.exp(-(start**2) / 2)
        area = start * height + math.sqrt(math.pi / 2) * math.erfc(start / math.sqrt(2))
        widths = [area / height, start]
        while len(widths) <= LAYERS and (height := height + area / widths[-1]) < 1:
            widths.append(math.sqrt(-2 * math.log(height)))
        return widths

    low, high = 3.0, 5.0
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if len(stack(middle)) > LAYERS else (middle, high)
    return np.array([*stack(low), 0.0])
