"""`normalize: senders`: each coordinate becomes the weighted mean of the clients that sent it.

Clients divide before they round, so that a light client's lone value keeps its precision. For
that they learn each other's weights.
"""

import numpy as np

from federatedml.encoding.format import Format, FormatState, Sums, Update
from federatedml.encoding.layout import Layout


class BySenders(Format):
    """Averages each coordinate over the clients that sent it. It ends a sparse chain in place of `Dense`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        statistics = {"weights": np.where(np.arange(sums.clients) == sums.client, sums.weight, 0)}
        if update.ranges is None:
            statistics["ranges"] = update.measure()  # not weighted, since a lone sender counts in full
        totals = sums.agree(statistics, update.selection.positions)

        senders_weight, positions = np.zeros(self.layout.size), sums.positions or {}
        for client, sent in positions.items():
            senders_weight[sent.indices()] += totals["weights"][client]
        if sums.client in positions:
            update.values[update.selection.coordinates] *= sums.share / positions[sums.client].pick(senders_weight)
        ranges = totals["ranges"] if update.ranges is None else update.ranges
        sums.add_up(update, ranges * sums.share)
        return FormatState()
