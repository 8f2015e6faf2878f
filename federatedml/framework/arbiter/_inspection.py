"""The arbiter checks all that it can see of an upload before it adds it, so that a fault is put down to its sender."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from federatedml.encoding import decode_positions
from federatedml.errors import FormatError, PeerError
from federatedml.framework.job import MAX_VALUES, Plan
from federatedml.framework.wire import Contribution, FaultError, Link, numbers_in
from federatedml.kernel import Places
from federatedml.secureprotol.schemes import Sealed
from federatedml.secureprotol.span import Span


class Inspector:
    """Finds uploads that are malformed, or unlike the others."""

    def __init__(self, link: Link, plan: Plan) -> None:
        self._link, self._plan = link, plan
        self._agreed: Sealed | None = None  # from set-up, which shows the key's name and parameters

    def faults(self, contributions: Mapping[int, Contribution]) -> list[FaultError]:
        """What the arbiter cannot know beforehand, such as the number of statistics, it takes from the majority."""
        faults, alike = [], defaultdict[Any, list[int]](list)
        for client, contribution in contributions.items():
            header = contribution.ciphertext.header
            span = Span(header.stream, header.round_index, 0, header.length, self._plan.coding.masking())
            try:
                self.check(client, contribution.ciphertext, span)
                is_whole = len(contribution.exact) == 8 * len(self._plan.coding.exact_codes)
                if not is_whole or sum(counts := tuple(numbers_in(contribution.exact))) > MAX_VALUES:
                    raise self._link.fault(client, "announced more values than a model may have")
                alike[type(contribution.ciphertext), header._replace(senders=0), contribution.pieces, counts].append(
                    client
                )
            except FaultError as fault:
                faults.append(fault)
        if not alike:
            return faults
        most, *others = sorted(alike.values(), key=len, reverse=True)
        if others and len(others[0]) == len(most):
            names = self._link.parties.names
            raise PeerError(
                f"the uploads of {names(most)} and of {names(others[0])} do not fit together: one is faulty"
            )
        if self._agreed is None:
            self._agreed = contributions[most[0]].ciphertext
        odd = itertools.chain(*others)
        return faults + [self._link.fault(client, "sent an upload unlike the other clients'") for client in odd]

    def check(self, client: int, sealed: Sealed, span: Span) -> None:
        agreed = sealed if self._agreed is None else self._agreed
        wanted = agreed.header._replace(
            masking=span.masking,
            stream=span.stream,
            round_index=span.round_index,
            start=span.start,
            length=span.width if span.positions is None else len(span.positions[client]),
            senders=1 << client,
        )
        wrong = [name for name, found, due in zip(wanted._fields, sealed.header, wanted, strict=True) if found != due]
        if wrong or type(sealed) is not type(agreed):
            raise self._link.fault(client, f"sent a ciphertext with a wrong {', '.join(wrong) or 'scheme'}")

    def positions(self, client: int, contribution: Contribution) -> Places:
        try:
            return decode_positions(contribution.positions, self._plan.coding.layout.size)
        except FormatError as error:
            raise self._link.fault(client, f"sent bad bytes: {error}") from None
