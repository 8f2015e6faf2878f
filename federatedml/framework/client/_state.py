"""All that a client carries from one round to the next."""

from dataclasses import dataclass

from federatedml.encoding import Memory
from federatedml.kernel import Array


@dataclass
class ClientState:
    """Snapshots, and the view that pairwise masks are bound to, come from here and so cannot miss a part."""

    round: int
    weights: Array  # the last good global model
    memory: Memory

    def shared(self) -> list[Array]:
        """What is alike at every client."""
        return [*self.memory.shared.values(), self.weights]

    def advance(self, mean: Array, changes: Memory, took_part: bool) -> None:
        """What a client held back is still owed only if the rest of its update was summed."""
        self.weights += mean
        self.memory |= changes if took_part else Memory(changes.shared)
        self.round += 1

    def adopt(self, round_index: int, shared: Array) -> None:
        """Take over the bytes of another client's `shared`."""
        self.round = round_index
        for array in self.shared():
            array[:] = shared[: array.nbytes].view(array.dtype)
            shared = shared[array.nbytes :]
