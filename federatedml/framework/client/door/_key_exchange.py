"""The key exchange, on each client: it gets the run's shared key, and a secret with each other client."""

import hashlib
import json
import logging
import secrets
from collections.abc import Mapping
from typing import NamedTuple

from federatedml.buffers import Buffer
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.client.door.keyring import Keyring
from federatedml.framework.job import Plan, Site
from federatedml.framework.wire import Hello, Keys, Link, Roster, encode
from federatedml.secureprotol.identity import Identity, is_signed
from federatedml.secureprotol.prf import KEY_BYTES, labelled
from federatedml.secureprotol.schemes import PrivacyKey
from federatedml.secureprotol.transport import PUBLIC_KEY_BYTES, RunKey

logger = logging.getLogger(__name__)


class _Envelopes(NamedTuple):
    """Seals secrets between clients. Each is bound to its purpose and to both clients' numbers, so it serves once."""

    run_key: RunKey
    me: int
    public_keys: list[bytes]
    setup: bytes

    def seal(self, purpose: str, secret: bytes, receiver: int) -> bytes:
        return self.run_key.seal(secret, self.public_keys[receiver], labelled(purpose, self.me, receiver, self.setup))

    def unseal(self, purpose: str, sealed: Buffer, sender: int) -> bytes:
        context = labelled(purpose, sender, self.me, self.setup)
        return self.run_key.unseal(bytes(sealed), self.public_keys[sender], context)


def exchange_keys(
    link: Link, plan: Plan, site: Site, pinned: Mapping[str, str], validate_every: int
) -> tuple[Keyring, int]:
    """Returns the keys, with the plan as the roster completes it, and the leader."""
    run_key = RunKey()
    roster, setup = _meet(link, plan, site, pinned, run_key, validate_every)
    plan = Plan(plan.terms, plan.parties, roster.validate_every, bool(roster.all_pin_keys))
    envelopes = _Envelopes(run_key, link.me, list(map(bytes, roster.public_keys)), setup)

    scheme = plan.coding.new_scheme(link.me)
    if link.me == roster.leader:
        scheme.generate_key()
        bundle = secrets.token_bytes(KEY_BYTES) + bytes(scheme.get_privacy_key())
        link.send(Keys(tuple(envelopes.seal("key", bundle, receiver) for receiver in range(plan.clients))))
    else:
        sealed = link.expect(Keys).sealed
        bundle = envelopes.unseal("key", sealed[0] if sealed else b"", roster.leader)
        scheme.set_privacy_key(PrivacyKey(bundle[KEY_BYTES:]))

    pairs = _pair_up(link, envelopes) if scheme.encrypts else {}
    return Keyring(plan, scheme, bundle[:KEY_BYTES], pairs, setup), roster.leader


def _meet(
    link: Link, plan: Plan, site: Site, pinned: Mapping[str, str], run_key: RunKey, validate_every: int
) -> tuple[Roster, bytes]:
    """Swap public keys. Returns the roster, and a hash of all that this client was shown."""
    parties, me, terms = plan.parties, plan.parties.clients[link.me], plan.terms.to_json()
    agreed = hashlib.sha256(json.dumps([parties.job, parties.clients, parties.arbiter, terms]).encode()).digest()

    def statement(client: int, public_key: bytes) -> bytes:
        return b"flashe/v1/hello\0" + agreed + client.to_bytes(8, "little") + public_key

    identity = site.identity(me)
    _check_own_key(identity, pinned, me.party_id)
    signature = identity.sign(statement(link.me, run_key.public)) if identity else b""
    link.send(Hello(terms, run_key.public, signature, validate_every, bool(pinned)))

    roster = link.expect(Roster)
    keys = [bytes(key) for key in roster.public_keys]
    whole = len(keys) == len(roster.signatures) == plan.clients and all(len(key) == PUBLIC_KEY_BYTES for key in keys)
    if not whole or roster.leader >= plan.clients or keys[link.me] != run_key.public:
        raise IntegrityError("the arbiter's roster does not list this job's clients and their keys")
    if validate_every and not 0 < roster.validate_every <= validate_every:
        raise IntegrityError("the arbiter's roster has fewer validations than this client asked for")
    if roster.all_pin_keys and not pinned:
        raise IntegrityError("the arbiter's roster says that every site pins keys, and this one does not")
    for number, client in enumerate(parties.clients):
        signed = statement(number, keys[number]), bytes(roster.signatures[number])
        if pinned and number != link.me and not is_signed(pinned[client.party_id], *signed):
            raise IntegrityError(
                f"the key shown for {client} is not signed by its pinned identity for this job: "
                "the arbiter swapped it, or that site has another private key or none"
            )
    setup = hashlib.sha256(b"flashe/v2/setup\0" + agreed + encode(roster)).digest()
    advice = "identities are pinned" if pinned else "every site should see the same one"
    logger.info("set-up fingerprint %s (%s)", setup.hex("-", 2), advice)
    return roster, setup


def _pair_up(link: Link, envelopes: _Envelopes) -> dict[int, bytes]:
    """A secret for each other client, which the earlier of the two draws."""
    drawn = {peer: secrets.token_bytes(KEY_BYTES) for peer in range(link.me + 1, len(envelopes.public_keys))}
    link.send(Keys(tuple(envelopes.seal("pair", secret, peer) for peer, secret in drawn.items())))
    sealed = link.expect(Keys).sealed
    if len(sealed) != link.me:
        raise IntegrityError("the arbiter did not relay a secret from each earlier client")
    return drawn | {peer: envelopes.unseal("pair", sealed[peer], peer) for peer in range(link.me)}


def _check_own_key(identity: Identity | None, pinned: Mapping[str, str], party_id: str) -> None:
    if pinned and identity is None:
        raise ConfigError("identities are pinned, but this site's settings name no private_key: see `flashe keygen`")
    if identity and pinned.get(party_id, identity.public) != identity.public:
        raise ConfigError(f"the key pinned for party {party_id} is not this site's own, {identity.public}")
