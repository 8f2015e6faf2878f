"""Alignment: updates are differences, so all clients must begin from one model."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from federatedml.checks import size_text
from federatedml.encoding import Arrays, ExactMean
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.arrays import digest_of, reader
from federatedml.framework.client._digest_check import DigestCheck, listed
from federatedml.framework.client._model import Model
from federatedml.framework.client._state import ClientState
from federatedml.framework.client._sums import samples_in
from federatedml.framework.client.door import Door, Origin, Values
from federatedml.framework.job import Settings
from federatedml.framework.protocol import Phase
from federatedml.framework.wire import Held, Link, Wish, as_numbers

logger = logging.getLogger(__name__)

_FORMAT_STATE, _PAST = "what the format remembers", "the sums that led to them"


@dataclass(frozen=True)
class Resume:
    """The checkpoint that a run goes on from."""

    round: int
    stored: Arrays | None  # `ClientState.stored`; None for a checkpoint that lacks it, and may be from mid-round

    @property
    def past(self) -> bytes:
        """What its run's transcript came to, if the release that saved it kept that."""
        return self._bytes("past")

    @property
    def runs(self) -> bytes:
        """The JSON of the runs that led to it, likewise."""
        return self._bytes("runs")

    def _bytes(self, name: str) -> bytes:
        return self.stored[name].tobytes() if self.stored and name in self.stored else b""


@dataclass(frozen=True)
class Start:
    """What a client has once it is aligned with the others."""

    state: ClientState
    all_samples: float
    replaced: Sequence[str] = ()  # the frozen tensors in which the sites differed


def agree_on_checkpoint(link: Link, counts: Collection[int], wish: Wish, settings: Settings) -> int | None:
    """The latest of these counts that every client has a checkpoint of, or None if the run starts afresh."""
    link.send(Held(as_numbers(counts), wish, math.ceil(settings.setup_timeout)))
    answer, choices = link.expect(Held), [*counts] if wish == Wish.MUST_RESUME else [*counts, None]
    for count in choices:
        if answer == Held(as_numbers([] if count is None else [count]), 0, 0):
            return count
    raise IntegrityError("the arbiter chose a checkpoint that this client did not offer")


def align_with_leader(door: Door, model: Model, samples: int) -> Start:
    """Frozen tensors can be huge, and are usually alike already. So only those that differ are sent."""
    frozen = model.digests(["frozen"])
    all_samples, replaced = _compare(door, samples, frozen)
    if replaced:
        logger.warning(
            "the sites differ in frozen tensors: %s. All get %s of them from %s. Give all the same base model",
            listed(replaced), size_text(model.byte_size(replaced)), door.plan.parties.name(door.leader),
        )  # fmt: skip
    names = {*replaced, *model.names("parameter", "buffer")}
    if leaders := door.relay_first_weights(model.byte_size(names), model.dump(names)):
        model.load(names, reader(leaders))
        frozen |= model.digests(["frozen"], replaced)
    return Start(ClientState.of(model, door.plan, frozen), all_samples, replaced)


def align_checkpoints(door: Door, model: Model, samples: int, resume: Resume) -> Start:
    """Checkpoints that hold each site's own weights are averaged under encryption, as in a round."""
    frozen, layout = model.digests(["frozen"]), door.plan.coding.layout
    state = ClientState.of(model, door.plan, frozen)
    if resume.stored is not None:
        state.restore(resume.stored)
        state.put_into(model)
    digests = {**model.digests(["parameter", "buffer", "extra"]), **frozen}
    digests[_FORMAT_STATE] = digest_of(state.format_state.shared.values())
    digests[_PAST] = resume.past + resume.runs
    all_samples, differing = _compare(door, samples, digests)

    trained = {tensor.name: state.weights[part] for tensor, part in zip(layout.tensors, layout.slices, strict=True)}
    averaged = {**trained, **state.buffers}
    if differing and (resume.stored is not None or not set(differing) <= averaged.keys()):
        raise ConfigError(f"the sites' checkpoints differ in {listed(differing)}: they are not of one run")
    if differing:
        logger.warning("the checkpoints were saved between rounds, so training resumes from their average")
    mean = ExactMean({name: averaged[name] for name in differing}, {}, samples / all_samples)
    total = door.sum(Phase.CHECKPOINT_AVERAGE, exact=Values(Origin.ROWS, mean.values))
    for name, array in mean.tensors(total.exact, door.plan.clients).items():
        averaged[name][...] = array
    state.put_into(model)
    return Start(state, all_samples)


def agree_on_noise(door: Door, needed: float) -> float:
    """The most that any site needs, since each site's rows are hidden by the others' noise too."""
    own = np.where(np.arange(door.plan.clients) == door.client, needed, 0)
    noise = float(door.sum(Phase.NOISE_LEVEL, Values(Origin.PUBLIC, {"noise": own})).totals["noise"].max())
    if noise < needed:
        raise IntegrityError("the arbiter lowered the noise that the sites had asked for")
    return noise


def _compare(door: Door, samples: int, digests: dict[str, bytes]) -> tuple[float, list[str]]:
    """Returns all clients' samples, and the names under which their digests differ."""
    check = DigestCheck(door, digests)
    total = door.sum(Phase.ALIGNMENT, Values(Origin.PUBLIC, {"samples": samples, **check.statistics}))
    return samples_in(total, samples), check.differing(total)
