"""The aggregator, on the arbiter: it adds ciphertexts that it cannot read, a piece at a time."""

import itertools
import secrets
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from federatedml.encoding import Layout
from federatedml.errors import PeerError
from federatedml.framework.arbiter._attendance import Attendance, DropoutError, EndedError
from federatedml.framework.arbiter._coordinator import choose_masking, coordinate, relay_first_weights
from federatedml.framework.arbiter._inspection import Inspector
from federatedml.framework.job import Plan
from federatedml.framework.progress import with_progress
from federatedml.framework.protocol import IfSilent, Phase, StateMachine
from federatedml.framework.wire import Contribution, End, GiveUp, Link, Piece, Total, Unmask, numbers_in
from federatedml.kernel import PRIME, Places
from federatedml.secureprotol.prf import KEY_BYTES, Secret
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.span import Masking, Span


@dataclass(frozen=True)
class ArbiterRound:
    """What the arbiter can report of a round."""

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


class Aggregator:
    """The arbiter's side of a run. Making one completes set-up, and each call of `aggregate` is a round."""

    def __init__(self, link: Link, plan: Plan, leader: int) -> None:
        self._link, self.plan = link, plan
        self._machine = machine = StateMachine(plan)
        self._attendance, self._inspector = Attendance(link, machine), Inspector(link, plan)
        self._round = plan.rounds_done  # the last that is over
        self._unread: dict[int, int] = {}  # pieces that each client has announced
        if machine.has(Phase.ALIGNMENT):
            self._sum(Phase.ALIGNMENT)
        if machine.has(Phase.FIRST_WEIGHTS):
            machine.enter(Phase.FIRST_WEIGHTS)
            relay_first_weights(link, leader)
        if machine.has(Phase.CHECKPOINT_AVERAGE):
            self._sum(Phase.CHECKPOINT_AVERAGE)
        for _ in range(plan.feature_sums if machine.has(Phase.FEATURE_STATISTICS) else 0):
            self._sum(Phase.FEATURE_STATISTICS)
        if machine.has(Phase.NOISE_LEVEL):
            self._sum(Phase.NOISE_LEVEL)
        link.timeout, link.setting = plan.settings.round_timeout, "round_timeout"

    @property
    def finished(self) -> bool:
        return self._round >= self._attendance.last_round

    def aggregate(self) -> ArbiterRound | None:
        """One round of Algorithm 1's ServerCoordinate. None if the clients have stopped instead."""
        link, attendance, started = self._link, self._attendance, self._link.own_time()
        received, sent, waited = link.bytes_received, link.bytes_sent, link.waited
        try:
            attendance.call_roll(self._round + 1)
            donor = self._sum_updates()
        except EndedError as ended:
            self._machine.enter(Phase.EARLY_STOP)
            attendance.last_round = self._round
            attendance.broadcast(end := End(self._donor([ended.client], self._round)))
            attendance.end_round(self._round, end.donor)
            return None
        self._round += 1
        if attendance.participants and self._machine.has(Phase.VALIDATION):
            try:
                self._sum(Phase.VALIDATION)
                self._sum(Phase.METRICS)
            except DropoutError:
                attendance.broadcast(GiveUp(None))
        attendance.end_round(self._round, donor)
        traffic = link.bytes_received - received, link.bytes_sent - sent
        times = link.own_time() - started, link.waited - waited
        return ArbiterRound(self._round, attendance.participants, *traffic, *times)

    def answer_call(self, layout: Layout) -> None:
        """In a run with no trainer, this takes the place of `aggregate`."""
        self._link.timeout, self._link.setting = self.plan.settings.round_timeout, "round_timeout"
        self._machine.begin_call(layout)
        self._sum_updates()

    def finish(self) -> None:
        """Sum the clients' hashes of the final model. Those who are away get the total too."""
        self._machine.begin_round(self._round + 1)
        self._link.send(_total(self._contributions(Phase.CLOSING).values(), Masking.NONE), self._attendance.alive)
        if self._machine.has(Phase.RECEIPT):
            self._machine.enter(Phase.RECEIPT)
            self._attendance.relay_endorsements()
        self._attendance.see_off()
        self._link.flush()

    def _sum_updates(self) -> int | None:
        """Returns who is asked for a snapshot. Uploads are scaled and masked for exactly the participants."""
        machine, attendance, coding = self._machine, self._attendance, self._machine.coding
        while True:
            try:
                for _ in coding.format.passes:
                    masking, positions = self._sum_ranges() if machine.has(Phase.RANGES) else (coding.masking(), None)
                    donor = self._sum(Phase.UPLOAD, masking, positions)
                return donor
            except DropoutError as dropout:
                left = self._discard_uploads(dropout.left)
            if machine.if_silent is IfSilent.GIVE_UP:
                attendance.give_up(left, word := GiveUp(self._donor(left, machine.round)))
                return word.donor
            machine.repeat_round()
            attendance.announce(left)

    def _contributions(self, phase: Phase) -> dict[int, Contribution]:
        """Those that came in time and are sound. There are enough, or this raises."""
        self._machine.enter(phase)
        heard = self._attendance.hear()
        for fault in self._inspector.faults(heard):
            self._attendance.lose(fault)
        heard = self._attendance.remaining(heard)
        self._unread = {client: contribution.pieces for client, contribution in heard.items()}
        return heard

    def _sum_ranges(self) -> tuple[Masking, dict[int, Places] | None]:
        """Returns the masking of the upload that follows, and a sparse round's positions."""
        heard, positions = self._contributions(Phase.RANGES), None
        if self.plan.coding.format.sends_positions:
            positions = {}
            for client, contribution in heard.items():
                with self._attendance.losing_faulty():
                    positions[client] = self._inspector.positions(client, contribution)
        self._attendance.require_all(heard)
        masking = choose_masking(self.plan, positions)
        listed = tuple(heard[client].positions for client in positions or ())
        self._attendance.broadcast(replace(_total(heard.values(), masking), positions=listed))
        return masking, positions

    def _sum(
        self, phase: Phase, masking: Masking | None = None, positions: dict[int, Places] | None = None
    ) -> int | None:
        """Send the sums of the statistics, of an upload's update and of the exact values. Returns the donor."""
        machine, attendance, coding = self._machine, self._attendance, self._machine.coding
        masking = coding.masking() if masking is None else masking
        heard = self._contributions(phase)
        attendance.require_all(heard)
        first = next(iter(heard.values()))
        spans = coding.spans(machine.round, masking, positions, machine.upload) if phase is Phase.UPLOAD else []
        spans += itertools.chain(*coding.exact_spans(machine.round, machine.upload, numbers_in(first.exact)))
        if first.pieces != len(spans):
            raise PeerError(f"the clients announced {first.pieces} pieces, where the round has {len(spans)}")
        total = _total(heard.values(), masking)
        if phase is Phase.UPLOAD:
            total = replace(total, donor=self._donor(heard, machine.round))
        sums: Iterable[Piece] = (self._sum_piece(span) for span in with_progress(spans, len(spans), "added"))
        if not machine.is_pipelined:
            with attendance.losing_faulty():
                sums = list(sums)  # nothing goes out until all has proved sound
            attendance.require_all(heard)
        if Unmask in machine.rule.answers and machine.has(Phase.UNMASK):
            self_masks = self._ask_for_seeds()
            total = Total(*self_masks.on(total.ciphertext, total.tag), total.masking, (), total.donor)
            sums = (Piece(*self_masks.on(piece.ciphertext, piece.tag)) for piece in sums)
        attendance.broadcast(total)
        for piece in sums:
            attendance.broadcast(piece)
        return total.donor

    def _ask_for_seeds(self) -> SeededMasks:
        """What takes the clients' self-masks off a sum."""
        self._link.send(Unmask(), self._attendance.participants)
        self._machine.enter(Phase.UNMASK)
        seeds = {client: one.seed for client, one in self._attendance.hear().items() if len(one.seed) == KEY_BYTES}
        self._attendance.require_all(seeds)
        return SeededMasks(minus=[Secret(bytes(seed)) for seed in seeds.values()])

    def _donor(self, present: Collection[int], round_index: int) -> int | None:
        return secrets.choice(list(present)) if self._attendance.needs_snapshot(round_index) else None

    def _discard_uploads(self, left: Collection[int]) -> tuple[int, ...]:
        """Returns who is left even then."""
        for client in self._attendance.alive & self._unread.keys():
            with self._attendance.losing_faulty():
                for _ in range(self._unread[client]):
                    self._link.collect(Piece, client)
        return tuple(self._attendance.remaining(dict.fromkeys(left)))

    def _sum_piece(self, span: Span) -> Piece:
        """Of each client's next piece, lined up by coordinate. One is in memory at a time."""
        if span.covered is not None:
            place = span.covered.spread(np.arange(span.length, dtype=np.int32))

        def piece_of(client: int) -> Piece:
            piece = (self._link.expect if self._machine.is_pipelined else self._link.collect)(Piece, client)
            self._unread[client] -= 1
            self._inspector.check(client, piece.ciphertext, span)
            if span.positions is None:
                return piece
            return Piece(piece.ciphertext.widened(span.positions[client].pick(place), span.length), piece.tag)

        return reduce(add, map(piece_of, self._unread))


def _total(contributions: Iterable[Contribution], masking: Masking) -> Total:
    total = reduce(add, (Piece(one.ciphertext, one.tag) for one in contributions))
    return Total(total.ciphertext, total.tag, masking, (), None)
