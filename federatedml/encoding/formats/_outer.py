"""`outer_lr` and `outer_momentum`: every client takes the same step of Nesterov momentum on the mean update."""

import numpy as np

from federatedml.encoding.format import Format, FormatState, Stage, Sums, Update


class Outer(Stage):
    """Changes the mean update before it is applied, as a server's optimizer would."""

    def __init__(self, inner: Format, rate: float, momentum: float) -> None:
        super().__init__(inner)
        self._rate, self._momentum = rate, momentum

    def first_state(self) -> FormatState:
        velocity = {"velocity": np.zeros(self.layout.size, self.layout.dtype)} if self._momentum else {}
        return self.inner.first_state() | FormatState(velocity)

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        changes = self.inner.average(update, kept, sums)
        if self._momentum:
            velocity = self._momentum * kept.shared["velocity"] + update.values
            update.values += self._momentum * velocity
            changes |= FormatState({"velocity": velocity})
        update.values *= self._rate
        return changes
