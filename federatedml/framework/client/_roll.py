"""Who is in a round. Where dropouts are allowed the arbiter says, before anything is summed."""

from collections.abc import Collection

from federatedml.errors import IntegrityError
from federatedml.framework.client._session import Session
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Here, Lane, Link, Roll, Snapshot, numbers_in


class FellBehindError(Exception):
    """The arbiter answered with a later round's model, because it had gone on without us."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot


def answer_roll(link: Link, session: Session, round_index: int) -> tuple[int, ...]:
    everyone = tuple(range(session.plan.clients))
    if not session.plan.allows_dropouts:
        return everyone
    link.send(Here(round_index))
    reply = link.next_from(ARBITER, Lane.CONTROL)
    # Only here, before we have uploaded, or we could help one sum come about and vouch for another.
    if isinstance(reply, Snapshot):
        raise FellBehindError(reply)
    if not isinstance(reply, Roll):
        raise link.surprise(ARBITER, reply)
    return accept_roll(session, reply, everyone)


def accept_roll(session: Session, roll: Roll, eligible: Collection[int]) -> tuple[int, ...]:
    listed = numbers_in(roll.clients[: 8 * len(eligible) + 1])
    if listed != sorted(set(listed) & set(eligible)) or len(listed) < session.plan.min_clients:
        raise IntegrityError(
            f"the arbiter's roll lists clients {listed}, "
            f"but a round takes at least {session.plan.min_clients} of {list(eligible)}"
        )
    session.remember(roll.clients)
    return tuple(listed)
