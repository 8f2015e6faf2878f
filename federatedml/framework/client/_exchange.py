"""A client's side of one sum: it offers its share, and gets back a total that it has checked."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from federatedml.encoding import Figures, Totals, WideCode
from federatedml.errors import IntegrityError
from federatedml.framework.client._session import Session
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Lane, Link, Message, Offer, Piece, Snapshot, Total
from federatedml.kernel import Array
from federatedml.secureprotol.span import Span, Stream, bitmap


class FellBehindError(Exception):
    """The arbiter answered with a later round's model, because it had gone on without us."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot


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


class Quorum(NamedTuple):
    needed: int
    among: Collection[int]


class Exchange:
    def __init__(
        self,
        link: Link,
        session: Session,
        stream: int,
        round_index: int,
        figures: Figures,
        quorum: Quorum | None = None,
    ) -> None:
        """By default, set-up takes all clients and a round takes `min_clients`."""
        self._link, self._session, self._plan = link, session, session.plan
        needed = self._plan.min_clients if round_index else self._plan.clients
        self._quorum = quorum or Quorum(needed, range(self._plan.clients))
        self._code = WideCode(self._plan.settings.bits, self._plan.modulus_bits)
        self._figures = {name: np.ravel(values) for name, values in (figures or {"nothing": 0}).items()}
        digits = self._code.encode(np.concatenate(list(self._figures.values())))
        self._span = Span(stream, round_index, 0, len(digits), self._plan.masking())
        self._share = session.seal(digits, self._span)

    def offer(
        self, positions: bytes = b"", pieces: Iterable[Piece] = (), count: int = 0, exact: "ExactSum | None" = None
    ) -> None:
        offer = Offer(self._share.ciphertext, self._share.tag, count, 0, positions)
        if exact is not None:
            offer = replace(offer, pieces=count + len(exact.spans), exact=exact.size)
            pieces = itertools.chain(pieces, exact.pieces())
        announce(self._link, offer, pieces, self._session)

    def total(self) -> Sum:
        plan, round_index = self._plan, self._span.round_index
        reply = self._link.next_from(ARBITER, Lane.CONTROL)
        # Only before we have uploaded in this round, or we could help one sum come about and vouch for another.
        if isinstance(reply, Snapshot) and plan.allows_dropouts and self._span.stream == Stream.RANGES:
            raise FellBehindError(reply)
        if not isinstance(reply, Total):
            raise self._link.surprise(ARBITER, reply)
        senders = reply.ciphertext.header.senders
        needed, among = self._quorum
        if senders >> plan.clients or (senders & bitmap(among)).bit_count() < needed:
            raise IntegrityError(
                f"the arbiter's sum in round {round_index} lists clients {list(reply.ciphertext.participants)}, "
                f"but it takes at least {needed} of {list(among)}"
            )
        values = self._code.decode(self._session.open(reply, self._span, senders))
        ends = np.cumsum([len(figure) for figure in self._figures.values()])
        return Sum(dict(zip(self._figures, np.split(values, ends[:-1]), strict=True)), reply)

    def settle(self, positions: bytes = b"") -> Sum:
        """The whole exchange, for a sum on which later ones depend."""
        self.offer(positions)
        total = self.total()
        self._session.remember(total.message)
        self._session.bind(total.totals.values())
        return total


class ExactSum:
    """Any number of floats, summed to float32's own precision. Its pieces go with an offer."""

    def __init__(self, link: Link, session: Session, round_index: int, attempt: int, values: Array) -> None:
        self._link, self._session, self._values, self._code = link, session, values, session.plan.exact_code
        self.size, self.spans = len(values), session.plan.exact_spans(round_index, attempt, len(values))

    def pieces(self) -> Iterator[Piece]:
        at = 0
        for span in self.spans:
            count = span.width // self._code.digits
            yield self._session.seal(self._code.encode(self._values[at : at + count]), span)
            at += count

    def total(self, senders: int) -> Array:
        sums = (self._session.open(self._link.expect(Piece), span, senders) for span in self.spans)
        return np.concatenate([np.zeros(0), *map(self._code.decode, sums)])


def announce(link: Link, head: Offer | Snapshot, pieces: Iterable[Message], session: Session) -> None:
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
