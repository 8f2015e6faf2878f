"""How a sparse round picks its coordinates, and hides them."""

import numpy as np

from federatedml.kernel.reference.masks import Array, Masks, sum_masks


def shuffle(masks: Masks, out: Array) -> None:
    """Fisher and Yates: for i = 0, 1, 2 and so on, swap places i and j, for a j up to i from two words of the masks.

    Swaps that share no place with an earlier one that is still to come are made at once.
    """
    sum_masks(masks, words := np.empty(2 * len(out), "<u4"))
    out[:] = places = np.arange(len(out))
    others = ((words.view("<u8") >> np.uint64(11)) * 2.0**-53 * (places + 1)).astype(np.int64)
    earliest = np.empty(len(out), np.int64)
    while len(places):
        earliest[others] = earliest[places] = len(out)
        np.minimum.at(earliest, others, places)
        earliest[places] = places
        is_free = earliest[others] == places
        one, other = places[is_free], others[is_free]
        out[one], out[other] = out[other], out[one]
        places, others = places[~is_free], others[~is_free]


def keep_largest(values: Array, wanted: int, held: Array, out: Array) -> None:
    """Move all but the `wanted` largest magnitudes to `held`, and mark those that stay. Of ties, the first stay."""
    order = np.abs(values).view(f"<i{values.itemsize}")  # they order as their bits do, and integers partition faster
    threshold = np.partition(order, len(order) - wanted)[len(order) - wanted]
    np.greater(order, threshold, out=out)
    out[np.flatnonzero(order == threshold)[: wanted - np.count_nonzero(out)]] = True
    held[:], values[:] = np.where(out, 0, values), np.where(out, values, 0)
