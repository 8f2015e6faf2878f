"""A client's side of one round's sums: the part of a round that every format shares."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial

from federatedml.encoding import Codec, Figures, Totals, Update, decode_positions, encode_positions
from federatedml.errors import IntegrityError
from federatedml.framework.client._exchange import Exchange, Sum
from federatedml.framework.client._lookahead import Lookahead
from federatedml.framework.client._session import Session
from federatedml.framework.progress import with_progress
from federatedml.framework.wire import Link, Piece
from federatedml.kernel import Array
from federatedml.secureprotol.span import Masking, Span, Stream
from federatedml.threads import cores, ordered_map

_THREADED_FROM = 2**22  # values; below this, starting threads costs more than it saves


@dataclass(frozen=True)
class Outcome:
    total: Sum
    masking: Masking
    loss: float  # the participants' weighted means
    clipped: float
    uploaded_at: float  # on the link's own clock


class RoundSums:
    """The `Sums` that a format is given. Once it has added up, `outcome` tells how the round went."""

    outcome: Outcome

    def __init__(
        self,
        link: Link,
        session: Session,
        lookahead: Lookahead,
        round_index: int,
        samples: tuple[int, float],
        loss: float,
    ) -> None:
        """`samples` holds this client's count, and all clients'."""
        self._link, self._session, self._lookahead, self._plan = link, session, lookahead, session.plan
        self._samples, self._all_samples = samples
        self.round_index, self.weight, self._loss = round_index, self._samples / self._all_samples, loss
        self._threads = cores() if self._plan.layout.size >= _THREADED_FROM and session.scheme.has_masks else 1
        self._invited: Collection[int] = range(self._plan.clients)
        self._masking = self._plan.masking()
        self._positions: dict[int, Array] | None = None

    def secret_order(self) -> Array:
        return self._lookahead.order(self.round_index)

    def agree(self, figures: Figures, positions: Array | None) -> Totals:
        if not self._plan.format.opens(self.round_index):
            return {}
        coded = b"" if positions is None else encode_positions(positions, self._plan.layout.size)
        self._lookahead.before_upload(self.round_index)
        opening = Exchange(self._link, self._session, Stream.RANGES, self.round_index, figures).settle(coded)
        self._invited = opening.participants
        if positions is not None:
            self._learn_positions(opening, positions, coded)
        return opening.totals

    def add_up(self, update: Update, ranges: Array) -> None:
        me = self._session.client
        codec = self._plan.codec(ranges, self.weight, seed=[self.round_index, me])
        figures = {"samples": self._samples, "loss": self.weight * self._loss, "clipped": self.weight * update.clipped}
        exchange = Exchange(self._link, self._session, Stream.LOSS, self.round_index, figures)
        if me in self._invited:
            spans = self._spans([me])
            exchange.offer(pieces=self._encrypt(update, codec, spans), count=len(spans))
        uploaded_at = self._link.own_time()

        self._lookahead.after_upload(self.round_index, self._spans, self._invited)
        total = exchange.total()
        self._lookahead.during_download(self.round_index)
        share = total.totals["samples"].item() / self._all_samples
        self._decrypt(update, codec, total, share)
        self._session.remember(total.message)
        loss, clipped = (total.totals[name].item() / share for name in ("loss", "clipped"))
        self.outcome = Outcome(total, self._masking, loss, clipped, uploaded_at)

    def _learn_positions(self, opening: Sum, mine: Array, coded: bytes) -> None:
        me, listed = self._session.client, opening.message.positions
        theirs = dict(zip(opening.participants, listed, strict=False))
        if len(listed) != len(opening.participants) or theirs.get(me, coded) != coded:
            raise IntegrityError(f"the arbiter altered the positions of round {self.round_index}")
        chosen = Masking.SINGLE if opening.message.masking == Masking.SINGLE else Masking.DOUBLE
        self._masking = self._plan.masking(chosen)
        size = self._plan.layout.size
        self._positions = {
            client: mine if client == me else decode_positions(data, size) for client, data in theirs.items()
        }

    def _spans(self, senders: Collection[int]) -> list[Span]:
        if self._positions is None:
            return self._plan.spans(self.round_index, self._masking)
        if not set(senders) <= self._positions.keys():
            raise IntegrityError(f"the arbiter's sum in round {self.round_index} lists a client that sent no positions")
        return self._plan.spans(
            self.round_index, self._masking, {client: self._positions[client] for client in senders}
        )

    def _encrypt(self, update: Update, codec: Codec, spans: list[Span]) -> Iterator[Piece]:
        def seal(span: Span) -> Piece:
            return self._session.seal(update.selection.take(codec, update.values, span), span)

        return with_progress(ordered_map(seal, spans, self._threads), len(spans), "encrypted")

    def _decrypt(self, update: Update, codec: Codec, total: Sum, share: float) -> None:
        def open_piece(received: tuple[Span, Piece]) -> None:
            span, piece = received
            open_sum = partial(self._session.open, piece, span, total.senders)
            update.selection.put(codec, open_sum, span, share, update.values)

        spans = self._spans(total.participants)
        pieces = ((span, self._link.expect(Piece)) for span in spans)
        for _ in with_progress(ordered_map(open_piece, pieces, self._threads), len(spans), "decrypted"):
            pass
        update.selection.finish(codec, share, update.values)
