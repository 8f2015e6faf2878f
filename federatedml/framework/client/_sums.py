"""A client's side of one round's sums: the part of a round that every format shares."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from federatedml.encoding import (
    Arrays,
    Codec,
    Statistics,
    Step,
    Totals,
    Update,
    decode_positions,
    encode_positions,
    raw_bytes,
)
from federatedml.errors import IntegrityError
from federatedml.framework.client._cover import Cover
from federatedml.framework.client._exchange import ExactSum, Exchange, Sum
from federatedml.framework.client._lookahead import Lookahead
from federatedml.framework.client._session import Session
from federatedml.framework.client._untrained import Untrained
from federatedml.framework.progress import with_progress
from federatedml.framework.wire import Link, Piece
from federatedml.kernel import Array, Places
from federatedml.secureprotol.span import Masking, Span, Stream
from federatedml.threads import cores, ordered_map

_THREADED_FROM = 2**22  # values; below this, starting threads costs more than it saves


@dataclass(frozen=True)
class Turn:
    """What a client brings to one attempt at a round, beside its update."""

    round_index: int
    attempt: int
    roll: tuple[int, ...]  # the clients in its sums
    samples: int
    all_samples: float
    loss: float
    untrained: Untrained
    step: Step | None
    wants_to_stop: bool


@dataclass(frozen=True)
class Outcome:
    total: Sum
    masking: Masking
    means: Totals  # of the loss, and the update's figures and counts
    buffers: Arrays
    uploaded_at: float  # on the link's own clock


class RoundSums:
    """The `Sums` that a format is given. Once it has added up, `outcome` tells how the round went."""

    outcome: Outcome

    def __init__(self, link: Link, session: Session, lookahead: Lookahead, turn: Turn) -> None:
        self._link, self._session, self._lookahead = link, session, lookahead
        self._plan, self._turn = session.plan, turn
        self.round_index, self.client, self.clients = turn.round_index, session.client, session.plan.clients
        self.weight, self.share = turn.samples / turn.all_samples, 1.0
        self.takes_part = session.client in turn.roll
        self.positions: Mapping[int, Places] | None = None
        self._threads = cores() if self._plan.passes[-1].size >= _THREADED_FROM and session.scheme.has_masks else 1
        self._opening: Sum | None = None
        self._masking = self._plan.masking()
        self._upload = turn.attempt * len(self._plan.passes)  # the next one's number in the round
        self._last_upload = self._upload + len(self._plan.passes) - 1

    def secret_order(self) -> Array:
        return self._lookahead.order(self.round_index)

    def agree(self, figures: Statistics, positions: Places | None) -> Totals:
        if not self._plan.opens(self.round_index):
            return {}
        coded = b"" if positions is None else encode_positions(positions)
        self._lookahead.before_upload(self.round_index, self._upload)
        figures = {**figures, "samples": self._turn.samples, **self._turn.untrained.figures}
        self._opening = opening = self._exchange(Stream.RANGES, figures).settle(coded)
        self.share = opening.totals["samples"].item() / self._turn.all_samples
        if positions is not None:
            self._learn_positions(opening, positions, coded)
        return opening.totals

    def add_up(self, update: Update, ranges: Array) -> None:
        turn, roll = self._turn, self._turn.roll
        codec = update.codec or self._plan.codec(
            update.layout, ranges, self.weight, seed=[self.round_index, self.client]
        )
        is_last = self._upload == self._last_upload
        buffers = turn.untrained.to_average(self._opening if is_last else None, self.weight / self.share)
        exact = ExactSum(self._link, self._session, self.round_index, self._upload, buffers.values)
        figures = {
            name: np.multiply(value, self.weight) for name, value in {"loss": turn.loss, **update.statistics}.items()
        }
        exchange = self._exchange(Stream.LOSS, {**figures, **update.counts, "stop": turn.wants_to_stop})
        if self.takes_part:
            spans = self._spans([self.client])
            exchange.offer(pieces=self._encrypt(update, codec, exchange.cover, spans), count=len(spans), exact=exact)
        uploaded_at = self._link.own_time()

        spans = self._spans(roll)
        self._lookahead.after_upload(self.round_index, spans, roll)
        total = exchange.total()
        self._lookahead.during_download(self.round_index)
        self._decrypt(update, codec, spans, total.senders)
        averaged = buffers.tensors(exact.total(total.senders), len(roll))
        # An earlier pass's mean shapes the next upload. The last one's goes into the state.
        self._session.remember(*total.shown, b"" if is_last else raw_bytes(update.values).data)
        self._upload += 1
        means = {name: sum_ / (self.share if name in figures else len(roll)) for name, sum_ in total.totals.items()}
        update.statistics.update(means)
        self.outcome = Outcome(total, self._masking, means, averaged, uploaded_at)

    def _exchange(self, stream: Stream, figures: Statistics) -> Exchange:
        turn = self._turn
        return Exchange(self._link, self._session, stream.of_upload(self._upload), turn.round_index, figures, turn.roll)

    def _learn_positions(self, opening: Sum, mine: Places, coded: bytes) -> None:
        me, listed = self._session.client, opening.message.positions
        theirs = dict(zip(opening.participants, listed, strict=False))
        if len(listed) != len(opening.participants) or theirs.get(me, coded) != coded:
            raise IntegrityError(f"the arbiter altered the positions of round {self.round_index}")
        chosen = Masking.SINGLE if opening.message.masking == Masking.SINGLE else Masking.DOUBLE
        self._masking = self._plan.masking(chosen)
        size = self._plan.layout.size
        self.positions = {
            client: mine if client == me else decode_positions(data, size) for client, data in theirs.items()
        }

    def _spans(self, senders: Collection[int]) -> list[Span]:
        positions = None if self.positions is None else {client: self.positions[client] for client in senders}
        return self._plan.spans(self.round_index, self._masking, positions, self._upload)

    def _encrypt(self, update: Update, codec: Codec, cover: Cover, spans: list[Span]) -> Iterator[Piece]:
        def seal(span: Span) -> Piece:
            return cover.seal(update.selection.take(codec, update.values, span), span)

        return with_progress(ordered_map(seal, spans, self._threads), len(spans), "encrypted")

    def _decrypt(self, update: Update, codec: Codec, spans: list[Span], senders: int) -> None:
        def open_piece(received: tuple[Span, Piece]) -> None:
            span, piece = received
            open_sum = partial(self._session.open, piece, span, senders)
            update.selection.put(codec, open_sum, span, self.share, update.values)

        pieces = ((span, self._link.expect(Piece)) for span in spans)
        for _ in with_progress(ordered_map(open_piece, pieces, self._threads), len(spans), "decrypted"):
            pass
        update.selection.finish(codec, self.share, update.values)
