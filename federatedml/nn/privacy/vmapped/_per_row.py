"""One parameter's gradient for each of several rows, in forms that are smaller than the gradients themselves.

Norms and sums are worked out in float64, and both from the same tensors. So a row that is scaled by its norm
moves the sum by no more than that scale allows, whatever the tensors hold. docs/privacy.md has the bound.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

_VALUES_AT_ONCE = 2**17  # in float64, so that they stay in a core's cache
_POSITIONS_AT_ONCE = 4096  # terms of one matrix product, which bounds its rounding error
_SLACK = 2.0**-20  # far above the rounding error of two Gram matrices, as a share of their largest possible product
_UNDERFLOW = 1e-140  # a norm below this may come out as zero, since its squares do


class PerRow(Protocol):
    def squared_norms(self) -> Tensor:
        """For each row; never below the true ones by more than float64's rounding."""

    def add_to(self, total: Tensor, scales: Tensor) -> None:
        """Add each row's gradient times its scale. A row whose scale is 0 adds nothing, even if it holds NaN."""

    def whole(self) -> Tensor:
        """Each row's gradient, flat."""


class Whole(NamedTuple):
    """The gradients as they are."""

    gradients: Tensor  # rows, values

    def squared_norms(self) -> Tensor:
        blocks = self.gradients.split(max(1, _VALUES_AT_ONCE // self.gradients.shape[1]))
        return torch.cat([torch.linalg.vector_norm(block.double(), dim=1) for block in blocks]).square()

    def add_to(self, total: Tensor, scales: Tensor) -> None:
        for scale, block in _blocks(max(1, _VALUES_AT_ONCE // len(total)), scales, self.gradients):
            total.addmv_(block.T, scale)

    def whole(self) -> Tensor:
        return self.gradients


class Factors(NamedTuple):
    """A matrix's gradient is a sum over positions of outer products: of the output's gradient, and the input.

    So its norm follows from their two Gram matrices (ghost clipping: Li et al., arXiv:2110.05679), and the scaled
    sum over rows is one matrix product. A grouped convolution has a matrix for each group.
    """

    left: Tensor  # rows, groups, positions, the matrix's rows
    right: Tensor  # rows, groups, positions, the matrix's columns

    @property
    def is_as_large_as_whole(self) -> bool:
        """With many positions and a small matrix, the gradient takes little more room than these, and far less time."""
        (*_, positions, height), width = self.left.shape, self.right.shape[-1]
        return 2 * positions * (height + width) > height * width

    def squared_norms(self) -> Tensor:
        _, groups, positions, height = self.left.shape
        rows = max(1, _VALUES_AT_ONCE // (groups * positions * (positions + height + self.right.shape[-1])))
        return torch.cat(list(map(_squared_norms, self.left.split(rows), self.right.split(rows))))

    def add_to(self, total: Tensor, scales: Tensor) -> None:
        _, groups, positions, height = self.left.shape
        matrices, each = total.view(groups, height, -1), height + self.right.shape[-1]
        terms = min(_POSITIONS_AT_ONCE, max(128, _VALUES_AT_ONCE // (groups * each)))
        for scale, left, right in _blocks(max(1, terms // positions), scales, self.left, self.right):
            left *= scale.view(-1, 1, 1, 1)
            for group, matrix in enumerate(matrices):
                matrix.addmm_(left[:, group].flatten(0, 1).T, right[:, group].flatten(0, 1))

    def whole(self) -> Tensor:
        dtype = torch.promote_types(self.left.dtype, torch.float32)
        return (self.left.mT.to(dtype) @ self.right.to(dtype)).flatten(1)


class Lookups(NamedTuple):
    """An embedding's gradient is zero but for the entries that a row looks up. Each is listed once for a row."""

    rows: Tensor
    entries: Tensor
    gradients: Tensor  # of those entries
    shape: tuple[int, int]  # how many rows, and how many entries the embedding has

    @classmethod
    def of(cls, looked_up: Tensor, gradients: Tensor, size: int) -> "Lookups":
        """From the rows' positions, of which several may look up one entry."""
        rows = torch.arange(len(looked_up), device=looked_up.device)[:, None]
        distinct, places = (rows * size + looked_up).flatten().unique(return_inverse=True)
        gradients = gradients.flatten(0, 1).to(torch.promote_types(gradients.dtype, torch.float32))
        summed = gradients.new_zeros(len(distinct), gradients.shape[1]).index_add_(0, places, gradients)
        return cls(distinct // size, distinct % size, summed, (len(looked_up), size))

    def squared_norms(self) -> Tensor:
        each = Whole(self.gradients).squared_norms()
        return each.new_zeros(self.shape[0]).index_add_(0, self.rows, each)

    def add_to(self, total: Tensor, scales: Tensor) -> None:
        counted = scales[self.rows] > 0
        scaled = self.gradients[counted] * scales[self.rows[counted], None]
        total.view(self.shape[1], -1).index_add_(0, self.entries[counted], scaled)

    def whole(self) -> Tensor:
        gradients = self.gradients.new_zeros(*self.shape, self.gradients.shape[1])
        gradients[self.rows, self.entries] = self.gradients
        return gradients.flatten(1)


def _squared_norms(left: Tensor, right: Tensor) -> Tensor:
    """Positions can cancel, and rounding could then hide a row's true size. The slack rules that out."""
    left, right = left.double(), right.double()
    left_norms, right_norms = (torch.linalg.vector_norm(one, dim=-1) + _UNDERFLOW for one in (left, right))
    largest: Tensor = (left_norms * right_norms).sum(-1).square()
    if left.shape[2] == 1:
        return largest.sum(1)
    return (((left @ left.mT) * (right @ right.mT)).sum((2, 3)) + _SLACK * largest).sum(1)


def _blocks(rows: int, scales: Tensor, *tensors: Tensor) -> Iterator[list[Tensor]]:
    """Copies in float64, of so many rows at a time, without those whose scale is 0."""
    counted = (scales > 0).tolist()
    for start in range(0, len(counted), rows):
        if kept := [row for row in range(start, min(start + rows, len(counted))) if counted[row]]:
            index = slice(kept[0], kept[-1] + 1) if kept[-1] - kept[0] < len(kept) else kept  # a slice copies nothing
            yield [one[index].to(torch.float64, copy=True) for one in (scales, *tensors)]
