"""`rank`: each matrix's update travels as two thin factors (PowerSGD, arXiv:1905.13727).

A round is one step of power iteration on the mean update M, from where the last one stopped. Clients sum M Q, make
its columns orthonormal as P, and sum M^T P. Both are linear in M, so they are dense sums like any other.
"""

import math
from typing import NamedTuple

import numpy as np

from federatedml.encoding.format import Format, FormatState, Sums, Update
from federatedml.encoding.formats._dense import Dense
from federatedml.encoding.layout import Layout, Tensor
from federatedml.kernel import Array, loops

_NEGLIGIBLE = 1e-6  # of a vector's length, if no more is left beside the earlier ones


class _Matrix(NamedTuple):
    name: str
    part: slice
    rows: int
    columns: int

    def of(self, flat: Array) -> Array:
        """With its short side first, since that side's factor is the one to make orthonormal."""
        matrix = flat[self.part].reshape(self.rows, self.columns)
        return matrix if self.rows <= self.columns else matrix.T

    def fill(self, flat: Array, short: Array, long: Array, taken_from: Array | None = None) -> None:
        left, right = (short, long) if self.rows <= self.columns else (long, short)
        whole = None if taken_from is None else taken_from[self.part]
        loops(flat).outer_sum(left, right, len(left), whole, flat[self.part].reshape(self.rows, self.columns))


def has_matrices(layout: Layout, rank: int) -> bool:
    return any(_is_worth_factoring(tensor, rank) for tensor in layout.tensors)


class LowRank(Format):
    """Sums each matrix as two thin factors, in two uploads. It goes under `Feedback`.

    Factors are held as rows, and each is a tensor with ranges of its own.
    """

    def __init__(self, layout: Layout, rank: int) -> None:
        self.layout, self._rank = layout, rank
        self._matrices: list[_Matrix] = []
        self._whole: list[slice] = []
        shorts, longs, small = [], [], []
        for tensor, part in zip(layout.tensors, layout.slices, strict=True):
            if _is_worth_factoring(tensor, rank):
                sides = tensor.shape[0], tensor.size // tensor.shape[0]
                self._matrices.append(_Matrix(tensor.name, part, *sides))
                shorts += [Tensor(tensor.name, (min(sides),), layout.dtype.name)] * rank
                longs += [Tensor(tensor.name, (max(sides),), layout.dtype.name)] * rank
            else:
                self._whole.append(part)
                small.append(tensor)
        self._passes = Dense(Layout(shorts)), Dense(Layout(longs + small))

    @property
    def passes(self) -> tuple[Layout, ...]:
        return tuple(each.layout for each in self._passes)

    def first_state(self) -> FormatState:
        return FormatState({self._key(matrix): self._first_guess(matrix) for matrix in self._matrices})

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        update.measure()
        own = [matrix.of(update.values) for matrix in self._matrices]
        guesses = [kept.shared[self._key(matrix)] for matrix in self._matrices]
        first = self._mean(0, [guess @ each.T for guess, each in zip(guesses, own, strict=True)], sums)
        bases = list(map(orthonormal, first))
        projections = [basis @ each for basis, each in zip(bases, own, strict=True)]
        means = self._mean(1, [*projections, *(update.values[part] for part in self._whole)], sums)

        remembered = {}
        for matrix, basis, projection, mean in zip(self._matrices, bases, projections, means, strict=False):
            matrix.fill(update.held_back, basis, projection, taken_from=update.values)
            matrix.fill(update.values, basis, mean)
            remembered[self._key(matrix)] = self._next_guess(matrix, mean)
        for part, mean in zip(self._whole, means[len(bases) :], strict=True):
            update.values[part] = mean
        return FormatState(remembered)

    def _mean(self, index: int, arrays: list[Array], sums: Sums) -> list[Array]:
        dense = self._passes[index]
        dense.average(update := Update(dense.layout, np.concatenate(arrays, axis=None)), FormatState(), sums)
        parts = np.split(update.values, np.cumsum([array.size for array in arrays[:-1]], dtype=int))
        return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]

    def _key(self, matrix: _Matrix) -> str:
        return f"rank {self._rank}/{matrix.name}"

    def _first_guess(self, matrix: _Matrix) -> Array:
        """It need not be secret, only alike everywhere."""
        shape = self._rank, max(matrix.rows, matrix.columns)
        random = np.random.PCG64(matrix.part.start).random_raw(math.prod(shape)).reshape(shape)
        return np.asarray(((random >> np.uint64(48)).astype(self.layout.dtype) - 32767.5) / 2**15)

    def _next_guess(self, matrix: _Matrix, mean: Array) -> Array:
        """A factor that has come to be zero would stay so, and begins afresh."""
        largest = np.abs(mean).max(axis=1, keepdims=True)
        scaled: Array = mean / np.where(largest > 0, largest, 1)
        return scaled if largest.all() else np.where(largest > 0, scaled, self._first_guess(matrix))


def orthonormal(vectors: Array) -> Array:
    """Gram-Schmidt on the rows, with zeros for one that adds nothing. Every machine gets the same bits."""
    rest = vectors.astype(np.float64)
    lengths = np.sqrt(_dots(rest, rest))
    for index, vector in enumerate(rest):
        length = math.sqrt(_dots(vector, vector))
        vector *= 1 / length if length > _NEGLIGIBLE * lengths[index] else 0
        later = rest[index + 1 :]
        later -= _dots(later, vector)[:, None] * vector
    return rest.astype(vectors.dtype)


def _dots(left: Array, right: Array) -> Array:
    """A running sum has one order, where `sum` and BLAS choose theirs by the processor."""
    return np.cumsum(left * right, axis=-1)[..., -1]


def _is_worth_factoring(tensor: Tensor, rank: int) -> bool:
    return len(tensor.shape) > 1 and 2 * rank * (tensor.shape[0] + tensor.size // tensor.shape[0]) <= tensor.size
