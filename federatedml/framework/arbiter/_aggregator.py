"""The aggregator, on the arbiter: it adds ciphertexts that it cannot read, a piece at a time."""

import secrets
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from federatedml.errors import PeerError
from federatedml.framework.arbiter._attendance import Attendance, EndedError
from federatedml.framework.arbiter._coordinator import choose_masking, coordinate, relay_first_weights
from federatedml.framework.arbiter._inspection import Inspector
from federatedml.framework.job import Plan
from federatedml.framework.progress import with_progress
from federatedml.framework.wire import (
    Blobs,
    Contribution,
    End,
    GiveUp,
    Link,
    Message,
    Participants,
    Piece,
    Seed,
    Total,
    Unmask,
    as_numbers,
)
from federatedml.kernel import PRIME, Places
from federatedml.secureprotol.prf import KEY_BYTES, Secret
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.span import Masking, Span, Stream, purpose


@dataclass(frozen=True)
class ArbiterRound:
    round: int
    participants: tuple[int, ...]  # none, if the round was given up
    bytes_in: int
    bytes_out: int
    add_s: float
    wait_s: float


def add(left: Piece, right: Piece) -> Piece:
    return Piece(left.ciphertext + right.ciphertext, (left.tag + right.tag) % PRIME)


def start_arbiter(link: Link) -> "Aggregator":
    return Aggregator(link, *coordinate(link))


class _ShortError(Exception):
    """Someone on the roll has dropped out."""

    def __init__(self, left: Collection[int]) -> None:
        self.left = tuple(left)


class Aggregator:
    def __init__(self, link: Link, plan: Plan, leader: int) -> None:
        self._link, self.plan = link, plan
        self._attendance, self._inspector = Attendance(link, plan), Inspector(link, plan)
        self._round, everyone = 0, range(plan.clients)
        self._unread: dict[int, int] = {}  # pieces that each client has announced
        self._open_with(Stream.SAMPLES, everyone)
        if plan.terms.resumes_after is None:
            relay_first_weights(link, leader)
        else:  # checkpoints that differ are averaged
            self._add_up(everyone, [], 0, plan.masking())
        for upload in range(1, 1 + 2 * plan.settings.fitted_layers):
            self._add_up(everyone, [], upload, plan.masking())
        self._roll = tuple(everyone)
        self._round, self._attendance.needed = plan.rounds_done, plan.min_clients
        link.timeout, link.setting = plan.settings.round_timeout, "round_timeout"

    def aggregate(self) -> ArbiterRound | None:
        """One round of Algorithm 1's ServerCoordinate. None if the clients have stopped instead."""
        link, attendance, started = self._link, self._attendance, self._link.own_time()
        received, sent, waited = link.bytes_received, link.bytes_sent, link.waited
        self._round += 1
        try:
            self._roll, donor = self._play(attendance.call_roll(self._round))
        except EndedError as ended:
            attendance.last_round = self._round = self._round - 1
            attendance.broadcast(end := End(self._donor([ended.client])))
            self._after_round(end.donor)
            return None
        if self._roll and self.plan.validates(self._round):
            self._validate(self._roll)
        self._after_round(donor)
        traffic = link.bytes_received - received, link.bytes_sent - sent
        return ArbiterRound(self._round, self._roll, *traffic, link.own_time() - started, link.waited - waited)

    @property
    def finished(self) -> bool:
        return self._round >= self._attendance.last_round

    def finish(self) -> None:
        """Sum the clients' proofs that they hold one model. Those who are away get the total too."""
        self._round += 1
        offers = self._offers(Stream.CLOSING, self._attendance.following)
        self._link.send(_total(offers, Masking.NONE), self._attendance.alive)
        self._attendance.see_off()
        self._link.flush()

    def _after_round(self, donor: int | None) -> None:
        if self.finished:
            self._attendance.needed = self.plan.closing_quorum(self._roll).needed
        if donor is not None:
            self._attendance.relay_snapshot(self._round, donor)

    def _validate(self, roll: tuple[int, ...]) -> None:
        """It is given up if anyone on the roll has dropped out, and the round stands."""
        self._attendance.can_give_up = self.plan.allows_dropouts
        try:
            self._open_with(Stream.VALIDATION, roll)
        except _ShortError:
            self._attendance.broadcast(GiveUp(None))
        self._attendance.can_give_up = self.plan.gives_up

    def _play(self, roll: tuple[int, ...]) -> tuple[tuple[int, ...], int | None]:
        """Returns who was in the sum, and who is asked for a snapshot.

        Uploads are scaled and masked for exactly those on the roll. If one drops out, the others go through
        the round again without it. Under pairwise masks they give it up, since they sum an update only once.
        """
        passes = len(self.plan.passes)
        for attempt in range(self.plan.attempts):
            try:
                donors = [self._pass(roll, upload) for upload in range(attempt * passes, (attempt + 1) * passes)]
                return roll, donors[-1]
            except _ShortError as short:
                left = self._call_off(short.left)
            if self.plan.gives_up:
                self._attendance.bench(self._round, set(roll) - set(left))
                self._attendance.broadcast(word := GiveUp(self._donor(left)))
                return (), word.donor
            roll = left
            self._attendance.broadcast(Participants(as_numbers(roll)))
        raise PeerError(f"clients dropped out of round {self._round} {self.plan.attempts} times over")

    def _pass(self, roll: tuple[int, ...], upload: int) -> int | None:
        masking, positions = self.plan.masking(), None
        if self.plan.opens(self._round):
            masking, positions = self._open_with(Stream.RANGES.of_upload(upload), roll)
        return self._add_up(roll, self.plan.spans(self._round, masking, positions, upload), upload, masking)

    def _offers(self, stream: int, invited: Collection[int]) -> dict[int, Contribution]:
        """Those that came in time and are sound. There are enough, or this raises."""

        def is_due(message: Message) -> bool:
            if not isinstance(message, Contribution):
                return False
            return (message.ciphertext.round_index, message.ciphertext.header.stream) == (self._round, stream)

        offers = self._attendance.hear(self._round, is_due, invited)
        for fault in self._inspector.faults(offers):
            self._attendance.lose(fault)
        offers = self._attendance.remaining(self._round, offers)
        self._unread = {client: offer.pieces for client, offer in offers.items()}
        return offers

    def _require_all(self, roll: Collection[int], heard: Mapping[int, object]) -> None:
        if len(left := self._attendance.remaining(self._round, heard)) < len(roll):
            raise _ShortError(left)

    def _open_with(self, stream: int, roll: Collection[int]) -> tuple[Masking, dict[int, Places] | None]:
        """Sum a few figures. Returns the masking, and a sparse round's positions."""
        offers, positions = self._offers(stream, roll), None
        if purpose(stream) == Stream.RANGES and self.plan.format.sends_positions:
            positions = {}
            for client, offer in offers.items():
                with self._attendance.losing_faulty():
                    positions[client] = self._inspector.positions(client, offer)
        self._require_all(roll, offers)
        masking = choose_masking(self.plan, positions)
        listed = tuple(offers[client].positions for client in positions or ())
        self._attendance.broadcast(_total(offers, masking, listed))
        return masking, positions

    def _add_up(self, roll: Collection[int], spans: list[Span], upload: int, masking: Masking) -> int | None:
        """Send the sums of the offers, the update's pieces and the exact ones. Returns who is asked for a snapshot."""
        offers = self._offers(Stream.LOSS.of_upload(upload), roll)
        self._require_all(roll, offers)
        offer = next(iter(offers.values()))
        spans = spans + self.plan.exact_spans(self._round, upload, offer.exact)
        if offer.pieces != len(spans):
            raise PeerError(f"the clients announced {offer.pieces} pieces, where the round has {len(spans)}")
        total = _total(offers, masking, donor=self._donor(roll))
        sums: Iterable[Piece] = (self._sum(span) for span in with_progress(spans, len(spans), "added"))
        if self.plan.allows_dropouts:
            with self._attendance.losing_faulty():
                sums = list(sums)  # nothing goes out until all has proved sound
            self._require_all(roll, offers)
        if self.plan.gives_up and self._round:
            own_masks = self._own_masks(roll)
            total = Total(*own_masks.on(total.ciphertext, total.tag), masking, (), total.donor)
            sums = (Piece(*own_masks.on(piece.ciphertext, piece.tag)) for piece in sums)
        self._attendance.broadcast(total)
        for piece in sums:
            self._attendance.broadcast(piece)
        return total.donor

    def _own_masks(self, roll: Collection[int]) -> SeededMasks:
        """What takes the clients' own masks off a sum."""

        def is_due(message: Message) -> bool:
            return isinstance(message, Seed) and (message.round_index, len(message.seed)) == (self._round, KEY_BYTES)

        self._link.send(Unmask(), roll)
        seeds = self._attendance.hear(self._round, is_due, roll)
        self._require_all(roll, seeds)
        return SeededMasks(minus=[Secret(bytes(message.seed)) for message in seeds.values()])

    def _donor(self, present: Collection[int]) -> int | None:
        return secrets.choice(list(present)) if self._attendance.needs_snapshot(self._round) else None

    def _call_off(self, left: Collection[int]) -> tuple[int, ...]:
        """Throw away what has been uploaded. Returns who is left even then."""
        for client in self._attendance.alive & self._unread.keys():
            with self._attendance.losing_faulty():
                for _ in range(self._unread[client]):
                    self._link.collect(Piece, client)
        return tuple(self._attendance.remaining(self._round, dict.fromkeys(left)))

    def _sum(self, span: Span) -> Piece:
        """Of each client's next piece, lined up by coordinate. One is in memory at a time."""
        if span.covered is not None:
            place = span.covered.spread(np.arange(span.length, dtype=np.int32))

        def piece_of(client: int) -> Piece:
            piece = (self._link.collect if self.plan.allows_dropouts else self._link.expect)(Piece, client)
            self._unread[client] -= 1
            self._inspector.check(client, piece.ciphertext, span)
            if span.positions is None:
                return piece
            return Piece(piece.ciphertext.widened(span.positions[client].pick(place), span.length), piece.tag)

        return reduce(add, map(piece_of, self._unread))


def _total(
    offers: Mapping[int, Contribution], masking: Masking, positions: Blobs = (), donor: int | None = None
) -> Total:
    total = reduce(add, (Piece(offer.ciphertext, offer.tag) for offer in offers.values()))
    return Total(total.ciphertext, total.tag, masking, positions, donor)
