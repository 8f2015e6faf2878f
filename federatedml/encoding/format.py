"""What an update format is, and what it may ask of a round. docs/architecture.md has a recipe."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from federatedml.encoding.layout import Layout
from federatedml.encoding.quantize import Codec
from federatedml.kernel import Array, Places, Source, Target
from federatedml.secureprotol.span import Span

Statistics = Mapping[str, ArrayLike]  # a few named numbers, to be summed exactly
Totals = Mapping[str, Array]


@dataclass(frozen=True)
class FormatState:
    """What formats keep between rounds. Whatever is here is saved, relayed and bound without their help."""

    shared: Mapping[str, Array] = field(default_factory=dict)  # alike at every client
    own: Mapping[str, Array] = field(default_factory=dict)  # never leaves this client

    def __or__(self, newer: "FormatState") -> "FormatState":
        return FormatState({**self.shared, **newer.shared}, {**self.own, **newer.own})


class Selection:
    """Which coordinates travel, and in what order. Here all do, as they lie."""

    positions: Places | None = None  # of a part: its places on the wire

    @property
    def coordinates(self) -> Array | None:
        """What lies at each of those."""
        return None

    def take(self, codec: Codec, values: Array, span: Span) -> Array | Source:
        return codec.source(values[span.start : span.start + span.width], span.start)

    def put(
        self, codec: Codec, open_sum: Callable[[Target | None], Array], span: Span, share: float, mean: Array
    ) -> None:
        """Open one piece of the sum. `mean` is whole after all pieces, and `finish`."""
        part = mean[span.start : span.start + span.width]
        target = codec.target(span.start, share, part)
        total = open_sum(target)
        if target is None:
            codec.decode(total, span.start, share, part)

    def finish(self, codec: Codec, share: float, mean: Array) -> None:
        pass


class Step(NamedTuple):
    """An optimizer's step that waits for the sum of all clients' gradients."""

    gradient: Array  # the sum of this client's clipped rows, in float64 steps of the grid; the noise is added to it
    rows: float  # how many it expects to draw
    take: Callable[[Array], None]  # with the mean gradient, in multiples of the clip


@dataclass
class Update:
    """A client's update on its way through the formats, each of which may change what is sent."""

    layout: Layout
    values: Array  # the mean replaces them
    held_back: Array = field(default_factory=lambda: np.zeros(0))  # under `Feedback`, what waits for a later round
    ranges: Array | None = None  # bounds on each segment's values, if all clients already share some
    selection: Selection = field(default_factory=Selection)
    statistics: dict[str, ArrayLike] = field(default_factory=dict)  # go with the values; their means replace them
    counts: dict[str, float] = field(default_factory=dict)  # go unweighted, since a multiple of a weight shows it
    codec: Codec | None = None  # if not the job's
    step: Step | None = None
    read: Callable[[], None] = lambda: None  # the values again, from the model
    _largest: Array | None = None
    _is_final: bool = False

    def measure(self, is_final: bool = False) -> Array:
        """Each segment's largest magnitude, before anything was held back. It refuses an update that has diverged.

        A caller that will send the values just as they are says that they are final, which saves measuring again.
        """
        if self._largest is None:
            self._largest, self._is_final = self.layout.largest_magnitudes(self.values), is_final
        return self._largest

    def measure_now(self) -> Array:
        """The same, after whatever the formats have done to the values."""
        return self.measure() if self._is_final else self.layout.largest_magnitudes(self.values)


class Sums(Protocol):
    """One round's encrypted sums, as a client sees them."""

    round_index: int
    client: int
    clients: int
    participants: tuple[int, ...]  # any other client sends nothing, and still gets the sums
    noise: float  # that distributed noise must have on the total, in multiples of the clip
    weight: float  # this client's share of all clients' samples
    # After `agree`, which fixes who is in the sum:
    share: float  # their weights together
    positions: Mapping[int, Places] | None

    def secret_order(self) -> Array:
        """A permutation of the coordinates, new in each round, that only clients know."""

    def private_key(self, purpose: str, update: Update) -> bytes:
        """For randomness that only this client knows, and that is the same when the same training is run again."""

    def agree(self, statistics: Statistics, positions: Places | None) -> Totals:
        """Open the round by summing statistics, and tell all clients which positions each will send."""

    def add_up(self, update: Update, ranges: Array) -> None:
        """Quantize, encrypt and upload; then decrypt and verify the weighted mean, into `update.values`."""


class Format(ABC):
    """A way to average updates. It holds no state and no secret, so the arbiter can plan with it too."""

    layout: Layout
    sends_positions = False

    @property
    def passes(self) -> tuple[Layout, ...]:
        """What each `add_up` of a round sums. Each has its own call of `agree` before it, if the job has ranges."""
        return (self.layout,)

    def opens(self, round_index: int) -> bool:
        """Whether `agree` has anything to exchange in this round."""
        return True

    def percent(self, round_index: int) -> float:
        """How much of an update is sent."""
        return 100.0

    def first_state(self) -> FormatState:
        return FormatState()

    @abstractmethod
    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        """Replace the update with the clients' mean, and return what changes in what is kept."""


class Stage(Format):
    """A format that prepares an update for another, and is like it unless it says otherwise."""

    def __init__(self, inner: Format) -> None:
        self.inner, self.layout = inner, inner.layout
        self.sends_positions = self.sends_positions or inner.sends_positions

    @property
    def passes(self) -> tuple[Layout, ...]:
        return self.inner.passes

    def opens(self, round_index: int) -> bool:
        return self.inner.opens(round_index)

    def percent(self, round_index: int) -> float:
        return self.inner.percent(round_index)

    def first_state(self) -> FormatState:
        return self.inner.first_state()
