"""The inner loops in NumPy: the readable twins of those in `c/`, and their fallback.

Each writes its result to `out`.
"""

from federatedml.kernel.reference.dense import (
    add_packed,
    dequantize,
    mask_and_pack,
    narrow,
    open_floats,
    outer_sum,
    peaks,
    quantize,
    row_sums,
    seal_floats,
    unpack_and_mask,
    unpack_wide,
)
from federatedml.kernel.reference.figures import digit_sums, inner_product, join_digits, split_digits
from federatedml.kernel.reference.masks import encrypt, sum_masks
from federatedml.kernel.reference.sparse import add_gaps, find, keep_largest, mask_at, place, shuffle
