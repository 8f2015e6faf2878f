"""The default format: clients sum their weighted peaks, and that sum bounds every value, so nothing is clipped."""

from federatedml.encoding._format import Format, Memory, Sums, Update
from federatedml.encoding._layout import Layout


class Dense(Format):
    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def average(self, update: Update, memory: Memory, sums: Sums) -> Memory:
        if update.ranges is None:
            ranges = sums.agree({"ranges": update.measure() * sums.weight}, update.selection.positions)["ranges"]
        else:
            sums.agree({}, update.selection.positions)
            ranges = update.ranges * sums.share
        sums.add_up(update, ranges)
        return Memory()
