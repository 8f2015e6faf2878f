"""What a round does about the rest of the model: it averages buffers that changed, and checks all else."""

from federatedml.encoding import ExactMean, Statistics, has_changed
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.arrays import digest_of
from federatedml.framework.client._digest_check import DigestCheck, drift, listed
from federatedml.framework.client._model import Model
from federatedml.framework.client._state import ClientState, shapes_of
from federatedml.framework.client.door import Door, Sum
from federatedml.framework.protocol import Phase

_SHAPES, _GLOBAL = "the buffers' shapes", "the global model"


class Untrained:
    """The part of a model that no optimizer moves, as it stands after a round's local training."""

    def __init__(self, door: Door, model: Model, state: ClientState) -> None:
        self._before, self._now, self._round = state.buffers, model.read_buffers(), state.round + 1
        digests = model.digests(["extra"])  # frozen tensors can be huge, and wait for the closing
        if self._now:
            digests[_SHAPES] = digest_of([shapes_of(self._now)])
        if door.has(Phase.CATCH_UP):  # a client may have got its model from another
            digests[_GLOBAL] = door.state_digest
        self._check = DigestCheck(door, digests)
        changed = [has_changed(name, array, self._before[name]) for name, array in self._now.items()]
        self.statistics: Statistics = {"changed": changed, **self._check.statistics}

    def to_average(self, opening: Sum | None, weight: float) -> ExactMean:
        """The buffers that changed at any client."""
        if opening is None:
            return ExactMean({}, {}, weight)
        self.require_alike(opening)
        counts = zip(self._now.items(), opening.totals["changed"], strict=True)
        return ExactMean({name: array for (name, array), count in counts if count}, self._before, weight)

    def require_alike(self, total: Sum) -> None:
        """By a sum that holds the `statistics`."""
        differing = self._check.differing(total)
        if _GLOBAL in differing:
            raise IntegrityError(
                f"the clients began round {self._round} from different models: one that caught up was sent a wrong one"
            )
        if _SHAPES in differing:
            resized = [name for name, array in self._now.items() if array.shape != self._before[name].shape]
            raise ConfigError(
                f"training gave the sites' buffers different shapes. Here it resized {listed(resized) or 'none'}"
            )
        if differing:
            raise drift(differing)
