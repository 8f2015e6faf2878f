"""Error feedback: what a format holds back is added to the next round's update (paper, Algorithm 1)."""

import numpy as np

from federatedml.encoding.format import Memory, Stage, Sums, Update


class Feedback(Stage):
    def first_memory(self) -> Memory:
        return self.inner.first_memory() | Memory(own={"residual": np.zeros(self.layout.size, self.layout.dtype)})

    def average(self, update: Update, memory: Memory, sums: Sums) -> Memory:
        update.values += memory.own["residual"]
        update.held_back = np.zeros(self.layout.size, self.layout.dtype)
        return self.inner.average(update, memory, sums) | Memory(own={"residual": update.held_back})
