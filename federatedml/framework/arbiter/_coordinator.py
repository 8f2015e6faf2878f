"""The coordinator, on the arbiter: it sets a run up, and picks the masking of sparse rounds."""

import functools
import logging
import secrets
import time
from collections.abc import Iterable, Mapping

from federatedml.errors import ConfigError, PeerError
from federatedml.framework.job import LONGEST_TIMEOUT, Parties, Plan, Terms
from federatedml.framework.wire import (
    Held,
    Hello,
    Keys,
    Lane,
    Link,
    Roster,
    Snapshot,
    Weights,
    Wish,
    as_numbers,
    numbers_in,
)
from federatedml.heap import return_freed_memory
from federatedml.kernel import Places
from federatedml.secureprotol.schemes import cheaper_masking
from federatedml.secureprotol.span import Masking

logger = logging.getLogger(__name__)


def coordinate(link: Link) -> tuple[Plan, int]:
    """Check that the clients agree, pick a leader, and relay the sealed keys. Returns the plan and the leader."""
    everyone = range(len(link.parties.clients))
    terms, hellos = _greet(link)
    validate_every = min(filter(None, (hello.validate_every for hello in hellos)), default=0)
    pins_keys = bytes(bool(hello.pins_keys) for hello in hellos)
    plan = Plan(terms, link.parties, validate_every, all(pins_keys), any(hello.signature for hello in hellos))
    link.silence_timeout = plan.settings.silence_timeout
    for warning in plan.protection.exposures.values():
        logger.warning(warning)

    leader = secrets.randbelow(plan.clients)
    keys, signatures = tuple(hello.public_key for hello in hellos), tuple(hello.signature for hello in hellos)
    link.send(Roster(leader, keys, signatures, validate_every, pins_keys), everyone)
    sealed = link.expect(Keys, leader).sealed
    if len(sealed) != plan.clients:
        raise PeerError(f"{link.parties.name(leader)} sealed keys for {len(sealed)} clients, not {plan.clients}")
    followers = [client for client in everyone if client != leader]
    for client in followers:
        link.send(Keys((sealed[client],)), [client])
    if plan.settings.scheme_class.encrypts:
        _relay_pair_secrets(link, plan.clients)
        return_freed_memory()
    return plan, leader


def relay_first_weights(link: Link, leader: int) -> None:
    followers = set(range(len(link.parties.clients))) - {leader}
    snapshot = link.expect(Snapshot, leader)
    link.send(snapshot, followers)
    for _ in range(snapshot.pieces):
        link.send(link.expect(Weights, leader), followers)


def choose_masking(plan: Plan, positions: Mapping[int, Places] | None) -> Masking:
    if positions is None or plan.coding.masking(Masking.SINGLE) is plan.coding.masking(Masking.DOUBLE):
        return plan.coding.masking()
    return cheaper_masking(positions)


def _relay_pair_secrets(link: Link, clients: int) -> None:
    """Each client seals one to every later client."""
    waiting: dict[int, list[bytes]] = {client: [] for client in range(clients)}
    for client in range(clients):
        sealed = link.expect(Keys, client).sealed
        link.send(Keys(tuple(waiting.pop(client))), [client])
        if len(sealed) != len(waiting):
            raise link.fault(client, f"sealed secrets for {len(sealed)} clients, not {len(waiting)}")
        for mail, secret in zip(waiting.values(), sealed, strict=True):
            mail.append(bytes(secret))


def _greet(link: Link) -> tuple[Terms, list[Hello]]:
    parties, parse = link.parties, functools.cache(Terms.from_json)

    def hear(clients: Iterable[int]) -> dict[int, Hello | Held]:
        heard: dict[int, Hello | Held] = {}
        started = time.monotonic()
        while missing := set(clients) - set(heard):
            got = link.receive(missing, Lane.CONTROL, started + link.timeout)
            if got is None:
                raise link.silence(missing, " during set-up")
            client, message = got
            if not isinstance(message, Hello | Held):
                raise link.surprise(client, message)
            heard[client] = message
            if isinstance(message, Hello):
                link.timeout = parse(message.terms).settings.setup_timeout
            else:
                link.timeout = min(message.setup_timeout, LONGEST_TIMEOUT)
        return heard

    heard = hear(range(len(parties.clients)))
    if holders := {client: held for client, held in heard.items() if isinstance(held, Held)}:
        link.send(Held(_latest_held_by_all(parties, holders), 0, 0), holders)
        heard |= hear(holders)
    hellos = []
    for client, hello in sorted(heard.items()):
        if not isinstance(hello, Hello):
            raise link.surprise(client, hello)
        hellos.append(hello)
        parse(hellos[0].terms).require_same(parties.name(0), parse(hello.terms), parties.name(client))
    return parse(hellos[0].terms), hellos


def _latest_held_by_all(parties: Parties, holders: Mapping[int, Held]) -> bytes:
    wanting = [client for client, held in holders.items() if held.wish == Wish.MUST_RESUME]
    counts = {client: set(numbers_in(held.counts)) for client, held in sorted(holders.items())}
    common = set.intersection(*counts.values())
    if not wanting:
        all_can = common and sum(held.wish == Wish.IF_ALL_CAN for held in holders.values()) == len(parties.clients)
        return as_numbers([max(common)] if all_can else [])
    if lacking := set(range(len(parties.clients))) - set(holders):
        raise ConfigError(
            f"{parties.names(wanting)} would resume, but {parties.names(lacking)} was given no checkpoint: "
            "resume at every site, or at none"
        )
    if not common:
        latest = ", ".join(f"{parties.name(client)} at {max(held, default=0)}" for client, held in counts.items())
        raise ConfigError(
            f"the sites have no checkpoint of the same round. Their latest, in epochs or steps, are: {latest}. "
            "Start from a saved model instead, and next time raise save_total_limit"
        )
    return as_numbers([max(common)])
