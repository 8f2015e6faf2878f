"""Which coordinates a round sends, and in what order: all of them, or the top s% permuted."""

from collections.abc import Collection, Iterable

import numpy as np

from federatedml._errors import IntegrityError
from federatedml.encoding._positions import decode_positions, encode_positions
from federatedml.encoding._quantize import Codec
from federatedml.framework._exchange import Sum
from federatedml.framework._plan import Plan
from federatedml.secureprotol._reference import Array
from federatedml.secureprotol._span import Masking, Span, bitmap


class Dense:
    coded_positions = b""

    def __init__(self, plan: Plan, round_index: int) -> None:
        self._plan, self._round = plan, round_index
        self.masking = plan.masking()

    def learn(self, opening: Sum) -> None:
        """Take in what the arbiter said in the round's first exchange."""

    def spans(self, senders: Collection[int]) -> list[Span]:
        return self._plan.spans(self._round, self.masking)

    def take(self, codec: Codec, update: Array, span: Span) -> Array:
        return codec.encode(update[span.start : span.start + span.width], span.start)

    def restore(self, codec: Codec, sums: Iterable[tuple[Span, Array]], share: float, mean: Array) -> None:
        for span, values in sums:
            codec.decode(values, span.start, share, mean[span.start : span.start + span.width])


class Sparse(Dense):
    """`order` holds the coordinate at each place on the wire. Positions are places."""

    def __init__(self, plan: Plan, round_index: int, client: int, chosen: Array, order: Array) -> None:
        super().__init__(plan, round_index)
        self._client, self._order = client, order
        self._positions = {client: np.flatnonzero(chosen.take(order))}
        self.coded_positions = encode_positions(self._positions[client], plan.layout.size)
        self._encoded: Array | None = None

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

    def restore(self, codec: Codec, sums: Iterable[tuple[Span, Array]], share: float, mean: Array) -> None:
        by_senders = self._plan.settings.normalize == "senders"
        total, factors = np.zeros(0), np.ones(len(mean) if by_senders else 0, mean.dtype)
        for span, values in sums:
            total = total if len(total) else np.zeros(len(mean), values.dtype)
            coordinates = self._coordinates(span)
            total[coordinates] = values
            if by_senders and span.positions:
                factors[coordinates] = len(span.positions) / span.sender_counts(bitmap(span.positions))
        codec.decode(total, 0, share, mean)
        if by_senders:
            mean *= factors

    def _coordinates(self, span: Span) -> Array:
        return self._order[span.start : span.start + span.width][span.covered]
