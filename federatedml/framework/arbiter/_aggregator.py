"""The aggregator, on the arbiter: it adds ciphertexts that it cannot read, a piece at a time."""

import secrets
import time
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from federatedml.encoding import decode_positions
from federatedml.errors import DataError, KeyMismatchError, PeerError
from federatedml.framework.arbiter._attendance import Attendance
from federatedml.framework.arbiter._coordinator import choose_masking, coordinate
from federatedml.framework.job import Plan
from federatedml.framework.progress import with_progress
from federatedml.framework.wire import Link, Offer, Piece, Total
from federatedml.kernel import Array
from federatedml.secureprotol.schemes import Buffer
from federatedml.secureprotol.span import Masking, Span, Stream
from federatedml.secureprotol.tags import PRIME


@dataclass(frozen=True)
class ArbiterRound:
    round: int
    participants: tuple[int, ...]
    bytes_in: int
    bytes_out: int
    add_s: float
    wait_s: float


def add(left: Piece, right: Piece) -> Piece:
    return Piece(left.ciphertext + right.ciphertext, (left.tag + right.tag) % PRIME)


def start_arbiter(link: Link) -> "Aggregator":
    return Aggregator(link, coordinate(link))


class Aggregator:
    def __init__(self, link: Link, plan: Plan) -> None:
        self._link, self.plan = link, plan
        self._attendance = Attendance(link, plan)
        self._round = 0
        self._open_with(Stream.SAMPLES)
        link.timeout, link.setting = plan.settings.round_timeout, "round_timeout"

    def aggregate(self) -> ArbiterRound:
        """One round of Algorithm 1's ServerCoordinate."""
        link, attendance, started = self._link, self._attendance, time.perf_counter()
        received, sent, waited = link.bytes_received, link.bytes_sent, link.waited
        self._round += 1

        invited: Collection[int] = attendance.following
        masking, positions = self.plan.masking(), None
        if self.plan.format.opens(self._round):
            invited, masking, positions = self._open_with(Stream.RANGES)

        loss = self._sum(attendance.roll_call(self._round, Stream.LOSS, invited))
        present = loss.ciphertext.participants
        donor = secrets.choice(present) if attendance.needs_snapshot(self._round) else None
        attendance.broadcast(Total(loss.ciphertext, loss.tag, masking, (), donor))
        if positions is not None:
            positions = {client: positions[client] for client in present}
        spans = self.plan.spans(self._round, masking, positions)
        for span in with_progress(spans, len(spans), "added"):
            attendance.broadcast(self._sum(self._uploads(span, present)))
        if donor is not None:
            attendance.relay_snapshot(self._round, donor)

        wait_s = link.waited - waited
        traffic = link.bytes_received - received, link.bytes_sent - sent
        return ArbiterRound(self._round, present, *traffic, time.perf_counter() - started - wait_s, wait_s)

    def finish(self) -> None:
        if self.plan.has_closing:
            self._round += 1
            self._open_with(Stream.CLOSING)
        self._attendance.see_off()
        self._link.flush()

    def _open_with(self, stream: Stream) -> tuple[tuple[int, ...], Masking, dict[int, Array] | None]:
        """Sum a few statistics. Returns who sent them, the masking, and a sparse round's positions."""
        coded: dict[int, Buffer] = {}

        def offers() -> Iterator[tuple[int, Offer]]:
            for client, offer in self._attendance.roll_call(self._round, stream, self._attendance.following):
                if stream is Stream.RANGES and self.plan.format.sends_positions:
                    coded[client] = offer.positions
                yield client, offer

        total = self._sum(offers())
        positions = None
        if coded:
            positions = {client: decode_positions(coded[client], self.plan.layout.size) for client in sorted(coded)}
        masking = choose_masking(self.plan, positions)
        listed = tuple(coded[client] for client in sorted(coded))
        self._attendance.broadcast(Total(total.ciphertext, total.tag, masking, listed, None))
        return total.ciphertext.participants, masking, positions

    def _uploads(self, span: Span, present: Iterable[int]) -> Iterator[tuple[int, Piece]]:
        """Each client's piece, lined up by coordinate. One is in memory at a time."""
        if span.covered is not None:
            place = np.empty(span.width, np.int64)
            place[span.covered] = np.arange(span.length)
        for client in present:
            piece = self._link.expect(Piece, client)
            header = piece.ciphertext.header
            length = span.width if span.positions is None else len(span.positions[client])
            if (header.stream, header.round_index, header.start, header.length) != (
                span.stream, span.round_index, span.start, length
            ):  # fmt: skip
                raise PeerError(f"{self._link.parties.name(client)} sent a piece that is not of this round's update")
            if span.positions is not None:
                piece = Piece(piece.ciphertext.widened(place[span.positions[client]], span.length), piece.tag)
            yield client, piece

    def _sum(self, shares: Iterable[tuple[int, Piece | Offer]]) -> Piece:
        total = None
        for client, share in shares:
            piece = Piece(share.ciphertext, share.tag)
            try:
                if piece.ciphertext.participants != (client,):
                    raise DataError("it is in another client's name")
                total = piece if total is None else add(total, piece)
            except (DataError, KeyMismatchError) as error:
                raise PeerError(f"the upload of {self._link.parties.name(client)} cannot be added: {error}") from None
        if total is None:
            raise PeerError("no client sent anything to add")
        return total
