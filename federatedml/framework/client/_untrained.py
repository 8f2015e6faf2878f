"""What a round does about the rest of the model: it averages buffers that changed, and checks all else."""

from federatedml.encoding import ExactMean, Statistics, has_changed
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.client._digest_check import DigestCheck, drift, listed
from federatedml.framework.client._exchange import Sum
from federatedml.framework.client._model import Model
from federatedml.framework.client._session import Session, digest_of
from federatedml.framework.client._state import ClientState, shapes_of

_SHAPES, _GLOBAL = "the buffers' shapes", "the global model"


class Untrained:
    def __init__(self, session: Session, model: Model, state: ClientState) -> None:
        self._before, self._now, self._round = state.buffers, model.read_buffers(), state.round + 1
        digests = model.digests(["extra"])  # frozen tensors can be huge, and wait for the closing proof
        if self._now:
            digests[_SHAPES] = digest_of([shapes_of(self._now)])
        if session.plan.allows_dropouts:  # a client may have got its model from another
            digests[_GLOBAL] = state.digest
        self._proof = DigestCheck(session, digests)
        changed = [has_changed(name, array, self._before[name]) for name, array in self._now.items()]
        self.figures: Statistics = {"changed": changed, "proof": self._proof.figures}

    def to_average(self, opening: Sum | None, weight: float) -> ExactMean:
        """The buffers that changed at any client."""
        if opening is None:
            return ExactMean({}, {}, weight)
        differing = self._proof.differing(opening)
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
        counts = zip(self._now.items(), opening.totals["changed"], strict=True)
        return ExactMean({name: array for (name, array), count in counts if count}, self._before, weight)
