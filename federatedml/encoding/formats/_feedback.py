"""Error feedback: what a format holds back is added to the next round's update (paper, Algorithm 1)."""

import numpy as np

from federatedml.encoding.format import FormatState, Stage, Sums, Update


class Feedback(Stage):
    """Keeps what the inner format holds back, and adds it to the next update."""

    def first_state(self) -> FormatState:
        return self.inner.first_state() | FormatState(own={"residual": np.zeros(self.layout.size, self.layout.dtype)})

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        update.values += kept.own["residual"]
        update.held_back = np.zeros(self.layout.size, self.layout.dtype)
        return self.inner.average(update, kept, sums) | FormatState(own={"residual": update.held_back})
