"""How a model's trained tensors lie in one flat vector."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from federatedml.encoding._wide import LARGEST
from federatedml.errors import TrainingDataError
from federatedml.kernel import Array, loops

# A tensor is cut into segments with a range each. An outlier then coarsens only its own segment,
# whose largest magnitude is at most 64 times its root mean square, however heavy the tails are.
SEGMENT = 4096


class Tensor(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str = "float32"
    kind: str = "parameter"  # or "buffer"; "frozen"; "local" to a site; or "extra" state that is no tensor

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Layout:
    """Where each trained tensor, and each of its segments, lies in the flat vector."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = [tensor for tensor in tensors if tensor.kind == "parameter" and tensor.size]
        self.dtype = np.dtype("<f8" if any(tensor.dtype == "float64" for tensor in self.tensors) else "<f4")
        stops = np.cumsum([tensor.size for tensor in self.tensors]).tolist()
        self.slices = [slice(stop - tensor.size, stop) for tensor, stop in zip(self.tensors, stops, strict=True)]
        self.size: int = max(stops, default=0)
        ends = [np.append(np.arange(part.start + SEGMENT, part.stop, SEGMENT), part.stop) for part in self.slices]
        self.ends: Array = np.concatenate([[], *ends]).astype(np.int64)
        self.owners: Array = np.repeat(np.arange(len(ends)), [len(part) for part in ends])  # each segment's tensor
        self._found: dict[tuple[int, int], tuple[slice, Array]] = {}  # every round asks for the same pieces

    def segments(self, start: int, width: int) -> tuple[slice, Array]:
        """The segments that a range of coordinates touches, and where each ends within it."""
        if (start, width) not in self._found:
            touched = slice(self.ends.searchsorted(start, "right"), self.ends.searchsorted(start + width) + 1)
            self._found[start, width] = touched, np.minimum(self.ends[touched] - start, width)
        return self._found[start, width]

    def largest_magnitudes(self, update: Array) -> Array:
        """Each segment's largest magnitude. It refuses an update that would poison the model."""
        largest = np.empty(len(self.ends))
        if not loops(update).largest_magnitudes(update, self.ends, largest) < LARGEST:
            segment = int((largest < LARGEST).argmin())
            fault = f"values above {LARGEST:.0e}" if np.isfinite(largest[segment]) else "NaN or infinity"
            name = self.tensors[self.owners[segment]].name
            raise TrainingDataError(
                f"the update of {name} holds {fault}: training diverged, so lower the learning rate"
            )
        return largest
