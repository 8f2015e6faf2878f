"""A client's side of the roll, and of one sum: it offers its share, and gets back a total that it has checked."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from federatedml.buffers import Buffer
from federatedml.encoding import Statistics, Totals
from federatedml.errors import IntegrityError
from federatedml.framework.client._cover import Cover
from federatedml.framework.client._session import Session
from federatedml.framework.job import ARBITER, Quorum
from federatedml.framework.wire import (
    Contribution,
    GiveUp,
    Lane,
    Link,
    Message,
    Participants,
    Piece,
    Ready,
    Seed,
    Snapshot,
    Total,
    Unmask,
    numbers_in,
)
from federatedml.kernel import Array
from federatedml.secureprotol.span import Span, Stream, bitmap, purpose


class FellBehindError(Exception):
    """The arbiter answered with a later round's model, because it had gone on without us."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot


class CalledOffError(Exception):
    """A client dropped out in mid-round. The others go through it again on a new roll, or give it up."""

    def __init__(self, word: Participants | GiveUp) -> None:
        self.word = word


@dataclass(frozen=True)
class Sum:
    totals: Totals
    message: Total

    @property
    def senders(self) -> int:
        return self.message.ciphertext.header.senders

    @property
    def participants(self) -> tuple[int, ...]:
        return self.message.ciphertext.participants

    @property
    def shown(self) -> list[Buffer]:
        """All that a client learns from it."""
        heading = f"{self.message.ciphertext.header.stream},{self.senders},{self.message.masking}".encode()
        return [heading, *(values.tobytes() for values in self.totals.values()), *self.message.positions]


def answer_roll(link: Link, session: Session, round_index: int) -> tuple[int, ...]:
    everyone = tuple(range(session.plan.clients))
    if not session.plan.allows_dropouts:
        return everyone
    link.send(Ready(round_index))
    reply = link.next_from(ARBITER, Lane.CONTROL)
    # Only here, before we have uploaded, or we could help one sum come about and vouch for another.
    if isinstance(reply, Snapshot):
        raise FellBehindError(reply)
    if not isinstance(reply, Participants):
        raise link.surprise(ARBITER, reply)
    return accept_roll(session, reply, everyone)


def accept_roll(session: Session, roll: Participants, eligible: Collection[int]) -> tuple[int, ...]:
    listed = numbers_in(roll.clients[: 8 * len(eligible) + 1])
    if listed != sorted(set(listed) & set(eligible)) or len(listed) < session.plan.min_clients:
        raise IntegrityError(
            f"the arbiter's roll lists clients {listed}, "
            f"but a round takes at least {session.plan.min_clients} of {list(eligible)}"
        )
    session.remember(roll.clients)
    return tuple(listed)


class Exchange:
    """A sum of exactly the clients `among`. One that is not among them offers nothing, and still gets the total."""

    def __init__(
        self, link: Link, session: Session, stream: int, round_index: int, figures: Statistics, among: Collection[int]
    ) -> None:
        self._link, self._session, self._plan, self._among = link, session, session.plan, among
        self._figures = {name: np.ravel(values) for name, values in (figures or {"nothing": 0}).items()}
        self._values = np.concatenate(list(self._figures.values()))
        width = len(self._values) * self._plan.statistic_code.digits
        self._span = Span(stream, round_index, 0, width, self._plan.masking())
        self._may_be_called_off = self._plan.allows_dropouts and round_index > 0 and stream != Stream.CLOSING
        self._gives_up = self._plan.gives_up or stream == Stream.VALIDATION
        is_upload = self._may_be_called_off and purpose(stream) == Stream.LOSS
        self.cover = Cover(session, among, has_own_mask=is_upload and self._plan.gives_up)

    def offer(
        self, positions: bytes = b"", pieces: Iterable[Piece] = (), count: int = 0, exact: "ExactSum | None" = None
    ) -> None:
        if self._session.client not in self._among:
            return
        share = self.cover.seal_wide(self._plan.statistic_code, self._values, self._span)
        if exact is not None:
            pieces, count = itertools.chain(pieces, exact.pieces(self.cover)), count + len(exact.spans)
        offer = Contribution(share.ciphertext, share.tag, count, exact.size if exact else 0, positions)
        announce(self._link, offer, pieces, self._session)

    def total(self, quorum: Quorum | None = None) -> Sum:
        reply = self._reply()
        senders = reply.ciphertext.header.senders
        needed, among = quorum or (len(self._among), self._among)
        counted = bitmap(among)
        allowed = bitmap(range(self._plan.clients)) if quorum else counted
        if senders & ~allowed or (senders & counted).bit_count() < needed:
            raise IntegrityError(
                f"the arbiter's sum in round {self._span.round_index} lists clients "
                f"{list(reply.ciphertext.participants)}, but it takes {needed} of {list(among)}"
            )
        values = self._plan.statistic_code.decode(self._session.open(reply, self._span, senders))
        totals = {}
        for name, figure in self._figures.items():
            totals[name], values = values[: len(figure)], values[len(figure) :]
        return Sum(totals, reply)

    def settle(self, positions: bytes = b"") -> Sum:
        """The whole exchange, for a sum on which later ones depend."""
        self.offer(positions)
        total = self.total()
        self._session.remember(*total.shown)
        return total

    def _reply(self) -> Total:
        reply = self._link.next_from(ARBITER, Lane.CONTROL)
        if isinstance(reply, Unmask) and self.cover.seed:
            self._link.send(Seed(self._span.round_index, self.cover.seed))
            reply = self._link.next_from(ARBITER, Lane.CONTROL)
        # Under pairwise masks there is no second roll: two sums of the same updates would show the difference.
        if self._may_be_called_off and isinstance(reply, GiveUp if self._gives_up else Participants):
            raise CalledOffError(reply)
        if not isinstance(reply, Total):
            raise self._link.surprise(ARBITER, reply)
        return reply


class ExactSum:
    """Any number of floats, summed to float32's own precision. Its pieces go with an offer."""

    def __init__(self, link: Link, session: Session, round_index: int, upload: int, values: Array) -> None:
        self._link, self._session, self._values, self._code = link, session, values, session.plan.exact_code
        self.size, self.spans = len(values), session.plan.exact_spans(round_index, upload, len(values))

    def pieces(self, cover: Cover) -> Iterator[Piece]:
        at = 0
        for span in self.spans:
            count = span.width // self._code.digits
            yield cover.seal_wide(self._code, self._values[at : at + count], span)
            at += count

    def total(self, senders: int) -> Array:
        sums = (self._session.open(self._link.expect(Piece), span, senders) for span in self.spans)
        return np.concatenate([np.zeros(0), *map(self._code.decode, sums)])


def exact_total(link: Link, session: Session, upload: int, values: Array) -> Array:
    """The sum over all clients, during set-up."""
    exact = ExactSum(link, session, 0, upload, values)
    exchange = Exchange(link, session, Stream.LOSS.of_upload(upload), 0, {}, range(session.plan.clients))
    exchange.offer(exact=exact)
    total = exact.total(exchange.total().senders)
    session.remember(total.tobytes())
    return total


def announce(link: Link, head: Contribution | Snapshot, pieces: Iterable[Message], session: Session) -> None:
    """Send a message and the pieces that go with it.

    If everyone is needed it goes first, and the arbiter adds pieces while we encrypt the next.
    Otherwise it goes last, as proof that all are there, so dying midway cannot spoil a sum.
    """
    if not session.plan.allows_dropouts:
        link.send(head)
    for piece in pieces:
        link.send(piece)
    if session.plan.allows_dropouts:
        link.send(head)
