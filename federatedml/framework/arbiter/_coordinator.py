"""The coordinator, on the arbiter: it sets a run up, and picks the masking of sparse rounds."""

import secrets
import time
from collections.abc import Mapping

from federatedml.errors import PeerError
from federatedml.framework.job import Plan, Terms
from federatedml.framework.wire import Hello, Keys, Lane, Link, Roster, Snapshot, Weights
from federatedml.kernel import Array
from federatedml.secureprotol.schemes import cheaper_masking
from federatedml.secureprotol.span import Masking


def coordinate(link: Link) -> Plan:
    """Check that the clients agree, pick a leader, and relay its sealed keys and first weights."""
    everyone = range(len(link.parties.clients))
    terms, hellos = _greet(link)
    plan = Plan(terms, link.parties)

    leader = secrets.randbelow(plan.clients)
    link.send(Roster(leader, tuple(h.public_key for h in hellos), tuple(h.signature for h in hellos)), everyone)
    sealed = link.expect(Keys, leader).sealed
    if len(sealed) != plan.clients:
        raise PeerError(f"{link.parties.name(leader)} sealed keys for {len(sealed)} clients, not {plan.clients}")
    followers = [client for client in everyone if client != leader]
    for client in followers:
        link.send(Keys((sealed[client],)), [client])
    snapshot = link.expect(Snapshot, leader)
    link.send(snapshot, followers)
    for _ in range(snapshot.pieces):
        link.send(link.expect(Weights, leader), followers)
    return plan


def choose_masking(plan: Plan, positions: Mapping[int, Array] | None) -> Masking:
    if positions is None or plan.masking(Masking.SINGLE) is plan.masking(Masking.DOUBLE):
        return plan.masking()
    return cheaper_masking(positions, plan.layout.size)


def _greet(link: Link) -> tuple[Terms, list[Hello]]:
    parties, started = link.parties, time.monotonic()
    hellos: dict[int, Hello] = {}
    parsed: dict[str, Terms] = {}
    while missing := set(range(len(parties.clients))) - set(hellos):
        got = link.receive(missing, Lane.CONTROL, started + link.timeout)
        if got is None:
            raise link.silence(missing, " during set-up")
        client, hello = got
        if not isinstance(hello, Hello):
            raise link.surprise(client, hello)
        hellos[client] = hello
        if hello.terms not in parsed:
            parsed[hello.terms] = Terms.from_json(hello.terms)
        link.timeout = parsed[hello.terms].settings.setup_timeout
    first = parsed[hellos[0].terms]
    for client, hello in sorted(hellos.items()):
        first.require_same(parties.name(0), parsed[hello.terms], parties.name(client))
    return first, [hellos[client] for client in sorted(hellos)]
