"""The initializer, on each client: it gets the run's keys and the leader's first weights."""

import hashlib
import json
import logging
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace

from federatedml.checks import size_text
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.client._digest_check import DigestCheck, listed
from federatedml.framework.client._exchange import Sum
from federatedml.framework.client._model import Model
from federatedml.framework.client._session import Session, reader
from federatedml.framework.client._state import ClientState
from federatedml.framework.job import Plan, Site, new_scheme
from federatedml.framework.wire import Hello, Keys, Link, Roster, Snapshot, Weights, as_numbers
from federatedml.secureprotol.identity import Identity, is_signed
from federatedml.secureprotol.prf import KEY_BYTES
from federatedml.secureprotol.schemes import PrivacyKey
from federatedml.secureprotol.transport import PUBLIC_KEY_BYTES, RunKey

logger = logging.getLogger(__name__)


def initialize(link: Link, plan: Plan, site: Site, validate_every: int) -> Session:
    site.permit(plan.settings)
    for warning in plan.verdict.warnings:
        logger.warning(warning)
    run_key = RunKey()
    pinned = site.pinned(plan.settings, plan.parties, plan.parties.clients[link.me])
    if plan.shares_noise:
        ids = {client.party_id for client in plan.parties.clients}
        site.permit_sharing(plan.settings.most_colluders, {one: pinned[one] for one in ids & pinned.keys()})
    leader, public_keys, setup = _meet(link, plan, site, pinned, run_key, validate_every)

    scheme = new_scheme(plan.settings, link.me, plan.clients)
    if link.me == leader:
        scheme.generate_key()
        bundle = secrets.token_bytes(KEY_BYTES) + bytes(scheme.get_privacy_key())
        link.send(Keys(tuple(run_key.seal(bundle, receiver, setup) for receiver in public_keys)))
    else:
        sealed = link.expect(Keys).sealed
        bundle = run_key.unseal(bytes(sealed[0]) if sealed else b"", public_keys[leader], setup)
        scheme.set_privacy_key(PrivacyKey(bundle[KEY_BYTES:]))

    pairs = _pair_up(link, run_key, public_keys, setup + b"pair") if plan.has_pairs else {}
    session = Session(plan, link.me, scheme, bundle[:KEY_BYTES], pairs, setup)
    session.leader, session.is_pinned = leader, bool(pinned)
    return session


def _meet(
    link: Link, plan: Plan, site: Site, pinned: Mapping[str, str], run_key: RunKey, validate_every: int
) -> tuple[int, list[bytes], bytes]:
    """Swap public keys. Returns the leader, the keys, and a hash of all that this client was shown."""
    parties, me, terms = plan.parties, plan.parties.clients[link.me], plan.terms.to_json()
    agreed = hashlib.sha256(json.dumps([parties.job, parties.clients, parties.arbiter, terms]).encode()).digest()

    def statement(client: int, public_key: bytes) -> bytes:
        return b"flashe/v1/hello\0" + agreed + client.to_bytes(8, "little") + public_key

    identity = site.identity(me)
    _check_own_key(identity, pinned, me.party_id)
    signature = identity.sign(statement(link.me, run_key.public)) if identity else b""
    link.send(Hello(terms, run_key.public, signature, validate_every))

    roster = link.expect(Roster)
    keys = [bytes(key) for key in roster.public_keys]
    whole = len(keys) == len(roster.signatures) == plan.clients and all(len(key) == PUBLIC_KEY_BYTES for key in keys)
    if not whole or roster.leader >= plan.clients or keys[link.me] != run_key.public:
        raise IntegrityError("the arbiter's roster does not list this job's clients and their keys")
    plan.validate_every = roster.validate_every
    for number, client in enumerate(parties.clients):
        signed = statement(number, keys[number]), bytes(roster.signatures[number])
        if pinned and number != link.me and not is_signed(pinned[client.party_id], *signed):
            raise IntegrityError(
                f"the key shown for {client} is not signed by its pinned identity for this job: "
                "the arbiter swapped it, or that site has another private key or none"
            )
    setup = hashlib.sha256(
        b"".join([b"flashe/v1/setup\0", agreed, as_numbers([roster.leader, roster.validate_every]), *keys])
    ).digest()
    advice = "identities are pinned" if pinned else "every site should see the same one"
    logger.info("set-up fingerprint %s (%s)", setup[:16].hex("-", 2), advice)
    return roster.leader, keys, setup


def _pair_up(link: Link, run_key: RunKey, public_keys: list[bytes], context: bytes) -> dict[int, bytes]:
    """A secret for each other client, which the earlier of the two draws."""
    drawn = {peer: secrets.token_bytes(KEY_BYTES) for peer in range(link.me + 1, len(public_keys))}
    link.send(Keys(tuple(run_key.seal(secret, public_keys[peer], context) for peer, secret in drawn.items())))
    sealed = link.expect(Keys).sealed
    if len(sealed) != link.me:
        raise IntegrityError("the arbiter did not relay a secret from each earlier client")
    return drawn | {peer: run_key.unseal(bytes(sealed[peer]), public_keys[peer], context) for peer in range(link.me)}


def _check_own_key(identity: Identity | None, pinned: Mapping[str, str], party_id: str) -> None:
    if pinned and identity is None:
        raise ConfigError("identities are pinned, but this site's settings name no private_key: see `flashe keygen`")
    if identity and pinned.get(party_id, identity.public) != identity.public:
        raise ConfigError(f"the key pinned for party {party_id} is not this site's own, {identity.public}")


class Alignment:
    """Updates are differences, so all clients must start from the leader's model.

    Frozen tensors can be huge, and are usually alike already. So `proof` goes into the set-up's sum, and of
    those tensors `settle` moves only the ones that differ.
    """

    def __init__(self, link: Link, session: Session, model: Model) -> None:
        self._link, self._session, self._model = link, session, model
        self._frozen = model.digests(["frozen"])
        self.proof = DigestCheck(session, self._frozen)
        self.replaced: Sequence[str] = ()

    def settle(self, everyone: Sum) -> ClientState:
        link, session, model = self._link, self._session, self._model
        self.replaced = self.proof.differing(everyone)
        if self.replaced:
            logger.warning(
                "the sites differ in frozen tensors: %s. All get %s of them from %s. Give all the same base model",
                listed(self.replaced), size_text(model.byte_size(self.replaced)), link.parties.name(session.leader),
            )  # fmt: skip
        names = {*self.replaced, *(one.name for one in model.tensors if one.kind in ("parameter", "buffer"))}
        snapshot, pieces = session.lock(0, model.byte_size(names), model.dump(names))
        if link.me == session.leader:
            link.send(snapshot)
            for piece in pieces:
                link.send(piece)
        elif link.expect(Snapshot) == (leaders := replace(snapshot, donor=session.leader)):
            model.load(names, reader(session.unlock(leaders, (link.expect(Weights) for _ in range(leaders.pieces)))))
            self._frozen |= model.digests(["frozen"], self.replaced)
        else:
            raise IntegrityError("the first weights that the arbiter relayed are not the leader's")
        return ClientState.of(model, session.plan, self._frozen)
