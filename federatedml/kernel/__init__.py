"""The inner loops, in C and in NumPy, which give the same bytes."""

from federatedml.kernel._dispatch import (
    aes_loops,
    aes_path,
    crc32,
    fitted,
    held_to_aes_ni,
    kernel_name,
    loops,
    loops_for,
    pack,
    summed,
    unpack,
)
from federatedml.kernel._places import Places
from federatedml.kernel._scaled import RowSums, Source, Target
from federatedml.kernel.reference.dense import lane, packed_size, signed_lane
from federatedml.kernel.reference.figures import PRIME
from federatedml.kernel.reference.masks import ROW, Array, Masks
from federatedml.kernel.reference.noise import LAYERS, points_of
