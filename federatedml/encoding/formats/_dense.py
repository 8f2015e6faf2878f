"""The default format: the sum of the clients' weighted largest magnitudes bounds every value, so nothing is clipped."""

from federatedml.encoding.format import Format, FormatState, Sums, Update
from federatedml.encoding.layout import Layout


class Dense(Format):
    """Agrees on ranges, unless an earlier stage gave some, and sums every value that is selected."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        if update.ranges is None:
            own = update.measure(is_final=True) * sums.weight
            ranges = sums.agree({"ranges": own}, update.selection.positions)["ranges"]
        else:
            sums.agree({}, update.selection.positions)
            ranges = update.ranges * sums.share
        sums.add_up(update, ranges)
        return FormatState()
