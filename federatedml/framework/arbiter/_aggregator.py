"""The aggregator, on the arbiter: it adds ciphertexts that it cannot read, a piece at a time."""

import secrets
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from federatedml.errors import PeerError
from federatedml.framework.arbiter._attendance import Attendance
from federatedml.framework.arbiter._coordinator import choose_masking, coordinate
from federatedml.framework.arbiter._inspection import Inspector
from federatedml.framework.job import Plan
from federatedml.framework.progress import with_progress
from federatedml.framework.wire import Blobs, FaultError, Link, Offer, Piece, Total
from federatedml.kernel import Array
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
        self._attendance, self._inspector = Attendance(link, plan), Inspector(link, plan)
        self._round = 0
        self._open_with(Stream.SAMPLES, range(plan.clients))
        if plan.terms.resumes_after is not None:  # checkpoints that differ are averaged
            offers = self._offers(Stream.LOSS, range(plan.clients))
            self._add_up(offers, [], 0, plan.masking(), _announced(offers))
        self._round, self._attendance.needed = plan.rounds_done, plan.min_clients
        link.timeout, link.setting = plan.settings.round_timeout, "round_timeout"

    def aggregate(self) -> ArbiterRound:
        """One round of Algorithm 1's ServerCoordinate.

        Uploads are scaled for those who opened the round. If one of them then drops out, its
        ranges could drown the others' values, so they go through the round again without it.
        """
        link, started = self._link, self._link.own_time()
        received, sent, waited = link.bytes_received, link.bytes_sent, link.waited
        self._round += 1
        invited = tuple(sorted(self._attendance.following))
        for attempt in range(MAX_ATTEMPTS):
            masking, positions = self.plan.masking(), None
            if self.plan.opens(self._round):
                invited, masking, positions = self._open_with(Stream.RANGES.of_attempt(attempt), invited)
            offers = self._offers(Stream.LOSS.of_attempt(attempt), invited)
            unread = _announced(offers)
            spans = self.plan.spans(self._round, masking, positions, attempt)
            if tuple(offers) == invited and self._add_up(offers, spans, attempt, masking, unread):
                traffic = link.bytes_received - received, link.bytes_sent - sent
                return ArbiterRound(self._round, invited, *traffic, link.own_time() - started, link.waited - waited)
            invited = self._call_off(offers, unread, masking)
        raise PeerError(f"clients dropped out of round {self._round} {MAX_ATTEMPTS} times over")

    def finish(self) -> None:
        """Sum the clients' proofs that they hold one model. Those who are away get the total too."""
        self._round += 1
        offers = self._offers(Stream.CLOSING, self._attendance.following)
        self._link.send(_total(offers, Masking.NONE), self._attendance.alive)
        self._attendance.see_off()
        self._link.flush()

    def _offers(self, stream: int, invited: Collection[int]) -> dict[int, Offer]:
        """Those that came in time and are sound. There are enough, or this raises."""
        offers = self._attendance.roll_call(self._round, stream, invited)
        for fault in self._inspector.faults(offers):
            self._attendance.lose(fault)
        return self._attendance.quorum(self._round, offers)

    def _open_with(
        self, stream: int, invited: Collection[int]
    ) -> tuple[tuple[int, ...], Masking, dict[int, Array] | None]:
        """Sum a few figures. Returns who sent them, the masking, and a sparse round's positions."""
        offers, positions = self._offers(stream, invited), None
        if purpose(stream) == Stream.RANGES and self.plan.format.sends_positions:
            positions = {}
            for client, offer in offers.items():
                with self._attendance.losing_faulty():
                    positions[client] = self._inspector.positions(client, offer)
            offers = self._attendance.quorum(self._round, offers)
        masking = choose_masking(self.plan, positions)
        listed = tuple(offers[client].positions for client in positions or ())
        self._attendance.broadcast(_total(offers, masking, listed))
        return tuple(offers), masking, positions

    def _add_up(
        self, offers: Mapping[int, Offer], spans: list[Span], attempt: int, masking: Masking, unread: dict[int, int]
    ) -> bool:
        """Send the sums of the offers, the update's pieces and the exact ones. False if a client was found at fault."""
        attendance, offer = self._attendance, next(iter(offers.values()))
        spans = spans + self.plan.exact_spans(self._round, attempt, offer.exact)
        if offer.pieces != len(spans):
            raise PeerError(f"the clients announced {offer.pieces} pieces, where the round has {len(spans)}")
        sums: Iterable[Piece] = (self._sum(span, unread) for span in with_progress(spans, len(spans), "added"))
        if self.plan.allows_dropouts:
            try:
                sums = list(sums)  # nothing goes out until all has proved sound
            except FaultError as fault:
                attendance.lose(fault)
                return False
        donor = secrets.choice(list(offers)) if attendance.needs_snapshot(self._round) else None
        attendance.broadcast(_total(offers, masking, donor=donor))
        for piece in sums:
            attendance.broadcast(piece)
        if self._round == self.plan.rounds:
            attendance.needed = self.plan.closing_quorum(len(offers))
        if donor is not None:
            attendance.relay_snapshot(self._round, donor)
        return True

    def _call_off(self, offers: Mapping[int, Offer], unread: Mapping[int, int], masking: Masking) -> tuple[int, ...]:
        """A total over fewer clients than opened the round tells those to go through it again. Returns them."""
        for client in self._attendance.alive & unread.keys():
            with self._attendance.losing_faulty():
                for _ in range(unread[client]):
                    self._link.collect(Piece, client)
        left = self._attendance.quorum(self._round, offers)
        self._attendance.broadcast(_total(left, masking))
        return tuple(left)

    def _sum(self, span: Span, unread: dict[int, int]) -> Piece:
        """Of each client's next piece, lined up by coordinate. One is in memory at a time."""
        if span.covered is not None:
            place = np.empty(span.width, np.int64)
            place[span.covered] = np.arange(span.length)

        def piece_of(client: int) -> Piece:
            piece = (self._link.collect if self.plan.allows_dropouts else self._link.expect)(Piece, client)
            unread[client] -= 1
            self._inspector.check(client, piece.ciphertext, span)
            if span.positions is None:
                return piece
            return Piece(piece.ciphertext.widened(place[span.positions[client]], span.length), piece.tag)

        return reduce(add, map(piece_of, unread))


def _announced(offers: Mapping[int, Offer]) -> dict[int, int]:
    return {client: offer.pieces for client, offer in offers.items()}


def _total(offers: Mapping[int, Offer], masking: Masking, positions: Blobs = (), donor: int | None = None) -> Total:
    total = reduce(add, (Piece(offer.ciphertext, offer.tag) for offer in offers.values()))
    return Total(total.ciphertext, total.tag, masking, positions, donor)
