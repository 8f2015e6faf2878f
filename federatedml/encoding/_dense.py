"""Which coordinates a round sends, and in what order: all of them, or the top s% permuted."""

from collections.abc import Callable, Collection

import numpy as np

from federatedml.encoding import Codec, decode_positions, encode_positions
from federatedml.errors import IntegrityError
from federatedml.framework.client._exchange import Sum
from federatedml.framework.job import Plan
from federatedml.kernel import Array, Source, Target
from federatedml.secureprotol.span import Masking, Span, bitmap

Opener = Callable[[Target | None], Array]


class Dense:
    coded_positions = b""

    def __init__(self, plan: Plan, round_index: int) -> None:
        self._plan, self._round = plan, round_index
        self.masking = plan.masking()

    def learn(self, opening: Sum) -> None:
        """Take in what the arbiter said in the round's first exchange."""

    def spans(self, senders: Collection[int]) -> list[Span]:
        return self._plan.spans(self._round, self.masking)

    def take(self, codec: Codec, update: Array, span: Span) -> Array | Source:
        return codec.source(update[span.start : span.start + span.width], span.start)

    def put(self, codec: Codec, open_sum: Opener, span: Span, share: float, mean: Array) -> None:
        """Open one piece of the sum. `mean` is whole after all pieces, and `finish`."""
        part = mean[span.start : span.start + span.width]
        target = codec.target(span.start, share, part)
        values = open_sum(target)
        if target is None:
            codec.decode(values, span.start, share, part)

    def finish(self, codec: Codec, share: float, mean: Array) -> None:
        pass


class Sparse(Dense):
    """`order` holds the coordinate at each place on the wire. Positions are places."""

    def __init__(self, plan: Plan, round_index: int, client: int, chosen: Array, order: Array) -> None:
        super().__init__(plan, round_index)
        self._client, self._order = client, order
        self._positions = {client: np.flatnonzero(chosen.take(order))}
        self.coded_positions = encode_positions(self._positions[client], plan.layout.size)
        self._encoded: Array | None = None
        self._sums: list[tuple[Span, Array]] = []

    def learn(self, opening: Sum) -> None:
        listed, masking = opening.message.positions, opening.message.masking
        coded = dict(zip(opening.participants, listed, strict=False))
        if (
            len(listed) != len(opening.participants)
            or coded.get(self._client, self.coded_positions) != self.coded_positions
        ):
            raise IntegrityError(f"the arbiter altered the positions of round {self._round}")
        self.masking = self._plan.masking(Masking.SINGLE if masking == Masking.SINGLE else Masking.DOUBLE)
        self._positions = {
            client: self._positions[client]
            if client == self._client
            else decode_positions(data, self._plan.layout.size)
            for client, data in coded.items()
        }

    def spans(self, senders: Collection[int]) -> list[Span]:
        if not set(senders) <= self._positions.keys():
            raise IntegrityError(f"the arbiter's sum in round {self._round} lists a client that sent no positions")
        return self._plan.spans(self._round, self.masking, {client: self._positions[client] for client in senders})

    def take(self, codec: Codec, update: Array, span: Span) -> Array:
        if self._encoded is None:
            self._encoded = codec.encode(update, 0)
        return self._encoded.take(self._coordinates(span))

    def put(self, codec: Codec, open_sum: Opener, span: Span, share: float, mean: Array) -> None:
        self._sums.append((span, open_sum(None)))

    def finish(self, codec: Codec, share: float, mean: Array) -> None:
        """Restore the order, and normalize."""
        total = np.zeros(len(mean), self._sums[0][1].dtype)
        for span, values in self._sums:
            total[self._coordinates(span)] = values
        codec.decode(total, 0, share, mean)
        for span, _ in self._sums:
            if self._plan.settings.normalize == "senders" and span.positions:
                mean[self._coordinates(span)] *= len(span.positions) / span.sender_counts(bitmap(span.positions))

    def _coordinates(self, span: Span) -> Array:
        return self._order[span.start : span.start + span.width][span.covered]
