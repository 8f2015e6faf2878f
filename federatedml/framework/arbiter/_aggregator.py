"""The aggregator, on the arbiter: it adds ciphertexts that it cannot read, a piece at a time."""

import secrets
from collections.abc import Collection, Iterable, Iterator, Mapping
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
from federatedml.secureprotol.span import MAX_ATTEMPTS, Masking, Span, Stream, purpose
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
        self._open_with(Stream.SAMPLES, self._attendance.following)
        if plan.terms.resumes_after is not None:  # checkpoints that differ are averaged
            offers = dict(self._attendance.roll_call(0, Stream.LOSS, self._attendance.following))
            self._add_up(offers, [], self._sum(offers.items()), plan.masking(), None)
        self._round = plan.rounds_done
        link.timeout, link.setting = plan.settings.round_timeout, "round_timeout"

    def aggregate(self) -> ArbiterRound:
        """One round of Algorithm 1's ServerCoordinate."""
        link, started = self._link, self._link.own_time()
        received, sent, waited = link.bytes_received, link.bytes_sent, link.waited
        self._round += 1
        invited: Collection[int] = self._attendance.following
        for attempt in range(MAX_ATTEMPTS):
            invited, is_done = self._attempt(attempt, invited)
            if is_done:
                traffic = link.bytes_received - received, link.bytes_sent - sent
                return ArbiterRound(self._round, invited, *traffic, link.own_time() - started, link.waited - waited)
        raise PeerError(f"clients dropped out of round {self._round} {MAX_ATTEMPTS} times over")

    def finish(self) -> None:
        """Sum the clients' proofs that they hold one model. Those who are away get the total too."""
        self._round += 1
        total = self._sum(self._attendance.roll_call(self._round, Stream.CLOSING, self._attendance.following))
        self._attendance.broadcast(
            Total(total.ciphertext, total.tag, Masking.NONE, (), None), set(self._attendance.alive)
        )
        self._attendance.see_off()
        self._link.flush()

    def _attempt(self, attempt: int, invited: Collection[int]) -> tuple[tuple[int, ...], bool]:
        """Returns who uploaded, and whether they were summed.

        Uploads are scaled for those who opened the round. If one of them then drops out, its
        ranges could drown the others' values, so they go through the round again without it.
        """
        attendance, masking, positions = self._attendance, self.plan.masking(), None
        if self.plan.opens(self._round):
            invited, masking, positions = self._open_with(Stream.RANGES.of_attempt(attempt), invited)
        offers = dict(attendance.roll_call(self._round, Stream.LOSS.of_attempt(attempt), invited))
        loss = self._sum(offers.items())
        present = loss.ciphertext.participants
        if len(present) < len(invited):
            attendance.broadcast(Total(loss.ciphertext, loss.tag, masking, (), None))
            for client, offer in offers.items():
                attendance.discard(client, offer)
            return present, False
        donor = secrets.choice(present) if attendance.needs_snapshot(self._round) else None
        self._add_up(offers, self.plan.spans(self._round, masking, positions, attempt), loss, masking, donor)
        if donor is not None:
            attendance.relay_snapshot(self._round, donor)
        return present, True

    def _add_up(
        self, offers: Mapping[int, Offer], spans: list[Span], loss: Piece, masking: Masking, donor: int | None
    ) -> None:
        """Send the sums of the offers, of the update's pieces, and of the pieces of exact values that follow them."""
        present, parties = loss.ciphertext.participants, self._link.parties
        pieces = offers[present[0]].pieces
        if odd := [client for client in present if offers[client].pieces != pieces]:
            raise PeerError(f"{parties.name(present[0])} and {parties.name(odd[0])} sent uploads of different sizes")
        self._attendance.broadcast(Total(loss.ciphertext, loss.tag, masking, (), donor))
        for span in with_progress(spans, len(spans), "added"):
            self._attendance.broadcast(self._sum(self._uploads(span, present)))
        for _ in range(pieces - len(spans)):
            self._attendance.broadcast(self._sum((client, self._link.expect(Piece, client)) for client in present))

    def _open_with(
        self, stream: int, invited: Collection[int]
    ) -> tuple[tuple[int, ...], Masking, dict[int, Array] | None]:
        """Sum a few figures. Returns who sent them, the masking, and a sparse round's positions."""
        coded: dict[int, Buffer] = {}

        def offers() -> Iterator[tuple[int, Offer]]:
            for client, offer in self._attendance.roll_call(self._round, stream, invited):
                if purpose(stream) == Stream.RANGES and self.plan.format.sends_positions:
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
