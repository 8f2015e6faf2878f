"""How clients that resume come to one global model, without any showing its own weights."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from federatedml.encoding import Arrays, ExactMean
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.client._digest_check import DigestCheck, listed
from federatedml.framework.client._exchange import Sum, exact_total
from federatedml.framework.client._model import Model
from federatedml.framework.client._session import Session, digest_of
from federatedml.framework.client._state import ClientState
from federatedml.framework.job import Settings
from federatedml.framework.wire import Held, Link, Wish, as_numbers, numbers_in

logger = logging.getLogger(__name__)

_MEMORY = "what the format remembers"


@dataclass(frozen=True)
class Resume:
    round: int
    stored: Arrays | None  # `ClientState.stored`; None for a checkpoint that lacks it, and may be from mid-round


def agree_on_checkpoint(link: Link, counts: Collection[int], wish: Wish, settings: Settings) -> int | None:
    """The latest of these counts that every client has a checkpoint of, or None if the run starts afresh."""
    link.send(Held(as_numbers(counts), wish, math.ceil(settings.setup_timeout)))
    chosen = numbers_in(link.expect(Held).counts)
    if not chosen and wish != Wish.MUST_RESUME:
        return None
    if len(chosen) != 1 or chosen[0] not in counts:
        raise IntegrityError("the arbiter chose a checkpoint that this client did not offer")
    return chosen[0]


class ResumeAlignment:
    """Its `proof` goes into the set-up's sum, and `settle` takes it from there."""

    replaced: Sequence[str] = ()  # frozen tensors; on a resume all must be alike already

    def __init__(self, link: Link, session: Session, model: Model, resume: Resume, samples: int) -> None:
        self._link, self._session, self._model, self._samples = link, session, model, samples
        self._is_global, frozen = resume.stored is not None, model.digests(["frozen"])
        self._state = state = ClientState.of(model, session.plan, frozen)
        if resume.stored is not None:
            state.restore(resume.stored)
            state.put_into(model)
        digests = {**model.digests(["parameter", "buffer", "extra"]), **frozen}
        self.proof = DigestCheck(session, {**digests, _MEMORY: digest_of(state.format_state.shared.values())})

    def settle(self, everyone: Sum) -> ClientState:
        """Checkpoints that hold each site's own weights are averaged under encryption, as in a round."""
        link, session, state, layout = self._link, self._session, self._state, self._session.plan.layout
        weight = self._samples / everyone.totals["samples"].item()
        trained = {tensor.name: state.weights[part] for tensor, part in zip(layout.tensors, layout.slices, strict=True)}
        averaged, differing = {**trained, **state.buffers}, self.proof.differing(everyone)
        if differing and (self._is_global or not set(differing) <= averaged.keys()):
            raise ConfigError(f"the sites' checkpoints differ in {listed(differing)}: they are not of one run")
        if differing:
            logger.warning("the checkpoints were saved between rounds, so training resumes from their average")
        mean = ExactMean({name: averaged[name] for name in differing}, {}, weight)
        for name, array in mean.tensors(exact_total(link, session, 0, mean.values), session.plan.clients).items():
            averaged[name][...] = array
        state.put_into(self._model)
        return state
