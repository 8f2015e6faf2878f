"""A round's sums as an update format sees them. To the format's values they add the loss and the buffers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from federatedml.encoding import Arrays, Codec, Statistics, Step, Totals, Update, key_from
from federatedml.errors import IntegrityError
from federatedml.framework.client._untrained import Untrained
from federatedml.framework.client.door import Door, Origin, Sum, Values, Vector
from federatedml.framework.protocol import Phase
from federatedml.kernel import Array, Places


@dataclass(frozen=True)
class Trained:
    """What local training brings to a round, beside the model itself."""

    loss: float | None  # None under `privacy`, which does not cover it
    origin: Origin = Origin.ROWS  # of the changes to the model
    step: Step | None = None
    wants_to_stop: bool = False


@dataclass(frozen=True)
class Outcome:
    """How a round's last upload came out."""

    total: Sum
    masking: str
    means: Totals  # of the loss, and the update's statistics and counts
    buffers: Arrays


def samples_in(total: Sum, own: int) -> float:
    """Any client can add what it likes to that sum, and weights follow from it."""
    if (samples := float(total.totals["samples"].item())) < own:
        raise IntegrityError("the sum of the clients' sample counts is less than this client's own")
    return samples


def quantizer(door: Door, update: Update, ranges: Array, weight: float, key: bytes) -> Codec:
    """In a range that is too small, large values would overflow, and leave small ones alone in the sum.

    So whatever the format has made of the values and the ranges, they are compared as they now are.
    """
    own = update.measure_now() * weight
    if door.client in door.participants and not (own * (1 - 2**-21) <= ranges).all():
        raise IntegrityError("the sum of the ranges is less than this client's own")
    return door.plan.coding.codec(update.layout, ranges, weight, key)


class RoundSums:
    """The `Sums` that a format is given, for one attempt at a round."""

    outcome: Outcome

    def __init__(
        self, door: Door, samples: int, all_samples: float, noise: float, trained: Trained, untrained: Untrained
    ) -> None:
        self._door, self._trained, self._untrained = door, trained, untrained
        self._samples, self._all_samples = samples, all_samples
        self.round_index, self.client, self.clients = door.round, door.client, door.plan.clients
        self.weight, self.share = samples / all_samples, 1.0
        self.participants, self.noise = door.participants, noise
        self.positions: Mapping[int, Places] | None = None
        self._agreed: Sum | None = None
        self._passes_left = len(door.plan.coding.format.passes)

    def secret_order(self) -> Array:
        return self._door.secret_order()

    def private_key(self, purpose: str, update: Update) -> bytes:
        return key_from(update.values, update.measure(), f"{purpose} {self.round_index} {self.client}")

    def agree(self, statistics: Statistics, positions: Places | None) -> Totals:
        if not self._door.has(Phase.RANGES):
            return {}
        origin = self._trained.origin
        self._agreed = agreed = self._door.sum(
            Phase.RANGES,
            Values(origin, {**statistics, **self._untrained.statistics}),
            Values(Origin.PUBLIC, {"samples": self._samples}),
            positions=None if positions is None else Values(origin, positions),
        )
        # Each comparison with a forged sum could tell of this site's count. With everyone there, none is needed.
        is_everyone = len(agreed.participants) == self.clients
        own = self._samples if self.client in self.participants else 1
        samples = self._all_samples if is_everyone else samples_in(agreed, own)
        self.share, self.positions = samples / self._all_samples, agreed.positions
        return agreed.totals

    def add_up(self, update: Update, ranges: Array) -> None:
        door, trained = self._door, self._trained
        codec = update.codec or quantizer(door, update, ranges, self.weight, self.private_key("dither", update))
        self._passes_left -= 1
        buffers = self._untrained.to_average(None if self._passes_left else self._agreed, self.weight / self.share)
        loss = {} if trained.loss is None else {"loss": trained.loss * self.weight}
        weighted = {name: np.multiply(value, self.weight) for name, value in update.statistics.items()}
        counts = {**update.counts, "stop": trained.wants_to_stop}
        unchecked = {} if self._agreed else self._untrained.statistics  # in a round with no ranges, they go here
        total = door.sum(
            Phase.UPLOAD,
            Values(Origin.ROWS, loss),
            Values(trained.origin, {**weighted, **counts, **unchecked}),
            exact=Values(Origin.ROWS, buffers.values),
            vector=Values(trained.origin, Vector(update, codec, self.share, self._agreed)),
        )
        if unchecked:
            self._untrained.require_alike(total)
        senders = len(total.participants)
        means = {name: sum_ / (senders if name in counts else self.share) for name, sum_ in total.totals.items()}
        update.statistics.update(means)
        masking = (self._agreed or total).masking.name.lower()
        self.outcome = Outcome(total, masking, means, buffers.tensors(total.exact, senders))
