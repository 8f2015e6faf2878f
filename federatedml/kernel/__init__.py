"""The inner loops, in C and in NumPy, which give the same bytes."""

from federatedml.kernel._dispatch import kernel_name, loops, loops_for, pack, unpack
from federatedml.kernel._reference import BLOCK, ROW, Array, lane, packed_size, signed_lane
from federatedml.kernel._scaled import RowSums, Source, Target
