"""The default format: the sum of the clients' weighted largest magnitudes bounds every value, so nothing is clipped."""

from federatedml.encoding.format import Format, FormatState, Sums, Update
from federatedml.encoding.layout import Layout
from federatedml.errors import IntegrityError
from federatedml.kernel import Array


def agree_on_ranges(update: Update, sums: Sums) -> Array:
    """In a range that is forged too small, large values would overflow, and leave small ones alone in the sum."""
    own = update.measure() * sums.weight
    ranges = sums.agree({"ranges": own}, update.selection.positions)["ranges"]
    if sums.takes_part and (ranges < own * (1 - 2**-40)).any():
        raise IntegrityError(f"the sum of the ranges in round {sums.round_index} is less than this client's own")
    return ranges


class Dense(Format):
    """Agrees on ranges, unless an earlier stage gave some, and sums every value that is selected."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        if update.ranges is None:
            ranges = agree_on_ranges(update, sums)
        else:
            sums.agree({}, update.selection.positions)
            ranges = update.ranges * sums.share
        sums.add_up(update, ranges)
        return FormatState()
