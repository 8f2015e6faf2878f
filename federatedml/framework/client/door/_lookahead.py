"""Work that a client does ahead of time while it waits for the arbiter (paper, section 5.3)."""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from functools import partial

from federatedml.encoding import permutation
from federatedml.framework.client.door.keyring import Keyring
from federatedml.framework.protocol import StateMachine
from federatedml.framework.wire import Link
from federatedml.kernel import Array
from federatedml.secureprotol.span import Span, Stream, bitmap

Chore = Callable[[], None]


class Lookahead:
    """Makes masks and permutations before they are needed.

    Each method replaces the link's chores. A wrong guess at who will take part only wastes idle time.
    """

    def __init__(self, link: Link, keyring: Keyring, machine: StateMachine) -> None:
        self._link, self._keyring, self._plan, self._machine = link, keyring, keyring.plan, machine
        settings = self._plan.settings
        self._budget = settings.precompute_mb * 2**20 if settings.precompute else 0
        order_bytes = 4 * self._machine.coding.layout.size
        self._holds_order = self._machine.coding.format.sends_positions and order_bytes <= self._budget
        if self._holds_order:
            self._budget -= order_bytes
        self._orders: dict[int, Array] = {}
        self._likely: Collection[int] = range(self._plan.clients)
        self._any_dense = Span(Stream.UPDATE, 0, 0, 0, self._machine.coding.masking())

    def order(self, round_index: int) -> Array:
        """A sparse round's permutation."""
        if round_index in self._orders:
            return self._orders.pop(round_index)
        return permutation(self._keyring.order_key(round_index), self._machine.coding.layout.size)

    def before_upload(self, round_index: int, upload: int) -> None:
        if self._machine.coding.format.sends_positions:
            self._queue(self._next_upload(round_index))
        else:
            self._queue(*(self._dense_masks(round_index, upload, senders) for senders in (None, bitmap(self._likely))))

    def after_upload(self, round_index: int, spans: list[Span], invited: Collection[int]) -> None:
        self._likely = invited
        self._queue(self._masks(spans, bitmap(invited)), self._next_upload(round_index))

    def during_download(self, round_index: int) -> None:
        self._queue(self._next_upload(round_index))

    def forget(self, round_index: int) -> None:
        self._link.chores.clear()
        self._keyring.scheme.forget(round_index)
        self._orders = {index: order for index, order in self._orders.items() if index > round_index}

    def _queue(self, *groups: Iterator[Chore]) -> None:
        if self._plan.settings.precompute:
            self._link.chores = deque(chore for group in groups for chore in group)

    def _dense_masks(self, round_index: int, upload: int, senders: int | None) -> Iterator[Chore]:
        if self._keyring.scheme.gains_by_precomputing(self._any_dense, senders):
            yield from self._masks(
                self._machine.coding.spans(round_index, self._machine.coding.masking(), upload=upload), senders
            )

    def _masks(self, spans: list[Span], senders: int | None) -> Iterator[Chore]:
        scheme = self._keyring.scheme
        if spans and scheme.gains_by_precomputing(spans[0], senders):
            yield from (partial(scheme.precompute, span, senders, self._budget) for span in spans)

    def _next_upload(self, round_index: int) -> Iterator[Chore]:
        """A sparse round's masks depend on its update, but its permutation does not."""
        following = round_index + 1
        if following > self._plan.rounds:
            return
        if not self._machine.coding.format.sends_positions:
            yield from self._dense_masks(following, 0, None)
        elif self._holds_order:
            yield lambda: self._orders.update({following: self.order(following)})
