"""The inner loops in NumPy: the readable twins of those in `c/`, and their fallback.

Each writes its result to `out`.
"""

from federatedml.kernel.reference.dense import (
    add_packed,
    dequantize,
    grid,
    largest_magnitudes,
    mask_and_pack,
    narrow,
    open_floats,
    outer_sum,
    quantize,
    row_sums,
    seal_floats,
    unpack_and_mask,
    unpack_wide,
)
from federatedml.kernel.reference.figures import digit_sums, join_digits, split_digits, tag, tag_weights
from federatedml.kernel.reference.masks import sum_masks
from federatedml.kernel.reference.noise import add_points
from federatedml.kernel.reference.places import (
    add_gaps,
    count_places,
    mask_at,
    pick,
    place,
    reorder,
    split_gaps,
    spread,
    take,
)
from federatedml.kernel.reference.sparse import keep_largest, shuffle
