"""The messages of one sum that the door has admitted: a client's contribution, and the total."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from federatedml.encoding import WideCode, decode_positions, encode_positions
from federatedml.errors import IntegrityError
from federatedml.framework.client.door._conversation import Conversation
from federatedml.framework.client.door._lookahead import Lookahead
from federatedml.framework.client.door._values import Sum, Vector
from federatedml.framework.client.door.keyring import SumCipher
from federatedml.framework.progress import with_progress
from federatedml.framework.protocol import Phase, Quorum
from federatedml.framework.wire import Contribution, Piece, Seed, Total, Unmask, as_numbers
from federatedml.kernel import Array, Places
from federatedml.secureprotol.span import Masking, Span, bitmap
from federatedml.threads import cores, ordered_map

_THREADED_FROM = 2**22  # values; below this, starting threads costs more than it saves


class Summand(NamedTuple):
    """All that one client puts into one sum."""

    statistics: Mapping[str, Array]
    exact: Sequence[Array]  # for each of the exact codes
    vector: Vector | None
    positions: Places | None


class Summation:
    """Statistics travel in the first message. The pieces of a vector follow, and then those of the exact values."""

    def __init__(
        self, talk: Conversation, cipher: SumCipher, lookahead: Lookahead, among: Sequence[int], own: Summand
    ) -> None:
        self._talk, self._cipher, self._lookahead, self._among, self._own = talk, cipher, lookahead, among, own
        machine, self._me = talk.machine, talk.link.me
        self._coding, self._round, self._upload = machine.coding, machine.round, machine.upload
        self._statistics = np.concatenate([*own.statistics.values()] or [np.zeros(1)])
        width = len(self._statistics) * self._coding.statistic_code.digits
        self._span = Span(machine.stream, self._round, 0, width, self._coding.masking())
        self._counts = list(map(len, own.exact))
        self._exact_spans = self._coding.exact_spans(self._round, self._upload, self._counts)
        self._positions = b"" if own.positions is None else encode_positions(own.positions)
        is_large = own.vector and len(own.vector) >= _THREADED_FROM and self._span.masking is not Masking.NONE
        self._threads = cores() if is_large else 1
        if machine.phase is Phase.RANGES:
            lookahead.before_upload(self._round, self._upload)

    def send(self) -> None:
        head = self._cipher.seal_wide(self._coding.statistic_code, self._statistics, self._span)
        spans = self._vector_spans([self._me])
        pieces = self._encrypt(self._own.vector, spans) if self._own.vector else ()
        counts = len(spans) + sum(map(len, self._exact_spans)), as_numbers(self._counts)
        contribution = Contribution(head.ciphertext, head.tag, *counts, self._positions)
        self._talk.say(contribution, itertools.chain(pieces, self._exact_pieces()))

    def receive(self, quorum: Quorum | None) -> Sum:
        sent_at, spans, vector = self._talk.link.own_time(), self._vector_spans(self._among), self._own.vector
        if vector:
            self._lookahead.after_upload(self._round, spans, self._among)
        total = self._hear_total()
        senders = self._senders_of(total, quorum)
        sums, totals = self._coding.statistic_code.decode(self._cipher.open(total, self._span, senders)), {}
        for name, values in self._own.statistics.items():
            totals[name], sums = sums[: len(values)], sums[len(values) :]
        if vector:
            self._lookahead.during_download(self._round)
            self._decrypt(vector, spans, senders)
        opened = partial(self._decrypt_exact, senders)
        exact, integers, doubles = map(opened, self._coding.exact_codes, self._exact_spans)
        participants = total.ciphertext.participants
        return Sum(totals, exact, integers, doubles, participants, *self._masking_and_positions(total), sent_at)

    def _hear_total(self) -> Total:
        seed = self._cipher.seed
        answer = self._talk.hear(Total, Unmask) if seed else self._talk.hear(Total)
        if seed and isinstance(answer, Unmask):
            self._talk.machine.enter(Phase.UNMASK)
            self._talk.say(Seed(self._round, seed))
            answer = self._talk.hear(Total)
        return cast(Total, answer)

    def _senders_of(self, total: Total, quorum: Quorum | None) -> int:
        """They must be exactly those whom we masked for, unless a quorum will do."""
        senders, (needed, counted) = total.ciphertext.header.senders, quorum or (len(self._among), self._among)
        allowed = bitmap(range(self._talk.machine.plan.clients) if quorum else self._among)
        if senders & ~allowed or (senders & bitmap(counted)).bit_count() < needed:
            raise IntegrityError(
                f"the arbiter's sum in round {self._round} lists clients "
                f"{list(total.ciphertext.participants)}, but it takes {needed} of {list(counted)}"
            )
        return senders

    def _masking_and_positions(self, total: Total) -> tuple[Masking, dict[int, Places] | None]:
        """Of the upload that follows. Only in a sparse round has the arbiter any say."""
        if (mine := self._own.positions) is None:
            return self._coding.masking(), None
        senders, size = total.ciphertext.participants, self._coding.layout.size
        coded = dict(zip(senders, total.positions, strict=False))
        if len(total.positions) != len(senders) or coded.get(self._me, self._positions) != self._positions:
            raise IntegrityError(f"the arbiter altered the positions of round {self._round}")
        positions = {one: mine if one == self._me else decode_positions(data, size) for one, data in coded.items()}
        return self._coding.masking(Masking.SINGLE if total.masking == Masking.SINGLE else Masking.DOUBLE), positions

    def _vector_spans(self, senders: Sequence[int]) -> list[Span]:
        if self._own.vector is None:
            return []
        agreed = self._own.vector.agreed
        positions = {client: agreed.positions[client] for client in senders} if agreed and agreed.positions else None
        masking = agreed.masking if agreed else self._coding.masking()
        return self._coding.spans(self._round, masking, positions, self._upload)

    def _encrypt(self, vector: Vector, spans: list[Span]) -> Iterator[Piece]:
        def seal(span: Span) -> Piece:
            return self._cipher.seal(vector.update.selection.take(vector.codec, vector.update.values, span), span)

        return with_progress(ordered_map(seal, spans, self._threads), len(spans), "encrypted")

    def _decrypt(self, vector: Vector, spans: list[Span], senders: int) -> None:
        selection, mean = vector.update.selection, vector.update.values

        def open_piece(received: tuple[Span, Piece]) -> None:
            span, piece = received
            selection.put(vector.codec, partial(self._cipher.open, piece, span, senders), span, vector.share, mean)

        pieces = ((span, self._talk.hear(Piece)) for span in spans)
        for _ in with_progress(ordered_map(open_piece, pieces, self._threads), len(spans), "decrypted"):
            pass
        selection.finish(vector.codec, vector.share, mean)

    def _exact_pieces(self) -> Iterator[Piece]:
        for code, values, spans in zip(self._coding.exact_codes, self._own.exact, self._exact_spans, strict=True):
            for span in spans:
                count = span.width // code.digits
                yield self._cipher.seal_wide(code, values[:count], span)
                values = values[count:]

    def _decrypt_exact(self, senders: int, code: WideCode, spans: list[Span]) -> Array:
        parts = [code.decode(self._cipher.open(self._talk.hear(Piece), span, senders)) for span in spans]
        return np.concatenate(parts) if parts else np.zeros(0)
