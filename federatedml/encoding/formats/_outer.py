"""`outer_lr` and `outer_momentum`: every client takes the same step of Nesterov momentum on the mean update."""

import numpy as np

from federatedml.encoding.format import Format, Memory, Stage, Sums, Update


class Outer(Stage):
    def __init__(self, inner: Format, rate: float, momentum: float) -> None:
        super().__init__(inner)
        self._rate, self._momentum = rate, momentum

    def first_memory(self) -> Memory:
        velocity = {"velocity": np.zeros(self.layout.size, self.layout.dtype)} if self._momentum else {}
        return self.inner.first_memory() | Memory(velocity)

    def average(self, update: Update, memory: Memory, sums: Sums) -> Memory:
        changes = self.inner.average(update, memory, sums)
        if self._momentum:
            velocity = self._momentum * memory.shared["velocity"] + update.values
            update.values += self._momentum * velocity
            changes |= Memory({"velocity": velocity})
        update.values *= self._rate
        return changes
