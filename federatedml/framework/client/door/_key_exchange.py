"""The key exchange, on each client: it gets the run's shared key, and a secret with each other client."""

import hashlib
import json
import logging
import secrets
from collections.abc import Mapping
from typing import NamedTuple

from federatedml.buffers import Buffer
from federatedml.errors import IntegrityError
from federatedml.framework.client.door.keyring import Keyring
from federatedml.framework.job import Party, Plan
from federatedml.framework.wire import Hello, Keys, Link, Roster, encode
from federatedml.secureprotol.identity import Identity, signer_of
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
    link: Link, plan: Plan, identity: Identity | None, pinned: Mapping[str, str], validate_every: int
) -> tuple[Keyring, int, list[str | None]]:
    """Returns the keys, with the plan as the roster completes it, the leader, and the clients' identities."""
    run_key = RunKey()
    roster, setup, signers = _meet(link, plan, identity, pinned, run_key, validate_every)
    plan = Plan(plan.terms, plan.parties, roster.validate_every, all(roster.pins_keys), any(roster.signatures))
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
    return Keyring(plan, scheme, bundle[:KEY_BYTES], pairs, setup), roster.leader, signers


def _meet(
    link: Link, plan: Plan, identity: Identity | None, pinned: Mapping[str, str], run_key: RunKey, validate_every: int
) -> tuple[Roster, bytes, list[str | None]]:
    """Swap public keys. Returns the roster, a hash of all that this client was shown, and who has signed each key."""
    parties, terms = plan.parties, plan.terms.to_json()
    agreed = hashlib.sha256(json.dumps([parties.job, parties.clients, parties.arbiter, terms]).encode()).digest()

    def statement(client: int, pins_keys: int, public_key: bytes) -> bytes:
        return labelled("hello", agreed, client, pins_keys, public_key)

    signature = identity.sign_as_itself(statement(link.me, bool(pinned), run_key.public)) if identity else b""
    link.send(Hello(terms, run_key.public, signature, validate_every, bool(pinned)))

    roster = link.expect(Roster)
    keys = [bytes(key) for key in roster.public_keys]
    lists_all = len(keys) == len(roster.signatures) == len(roster.pins_keys) == plan.clients
    whole = lists_all and all(len(key) == PUBLIC_KEY_BYTES for key in keys)
    if not whole or roster.leader >= plan.clients or keys[link.me] != run_key.public:
        raise IntegrityError("the arbiter's roster does not list this job's clients and their keys")
    if validate_every and not 0 < roster.validate_every <= validate_every:
        raise IntegrityError("the arbiter's roster has fewer validations than this client asked for")
    if roster.pins_keys[link.me] != bool(pinned):
        raise IntegrityError("the arbiter's roster is wrong about whether this site pins keys")
    statements = map(statement, range(plan.clients), roster.pins_keys, keys)
    signers = list(map(signer_of, statements, map(bytes, roster.signatures)))
    for number, client in enumerate(parties.clients):
        if pinned and number != link.me:
            _require_pinned(client, pinned[client.party_id], signers[number])
    if bytes(roster.signatures[link.me]) != signature:
        raise IntegrityError("the arbiter's roster does not have this client's own signature")
    setup = hashlib.sha256(b"flashe/v2/setup\0" + agreed + encode(roster)).digest()
    advice = "identities are pinned" if pinned else "every site should see the same one"
    logger.info("set-up fingerprint %s (%s)", setup.hex("-", 2), advice)
    return roster, setup, signers


def _pair_up(link: Link, envelopes: _Envelopes) -> dict[int, bytes]:
    """A secret for each other client, which the earlier of the two draws."""
    drawn = {peer: secrets.token_bytes(KEY_BYTES) for peer in range(link.me + 1, len(envelopes.public_keys))}
    link.send(Keys(tuple(envelopes.seal("pair", secret, peer) for peer, secret in drawn.items())))
    sealed = link.expect(Keys).sealed
    if len(sealed) != link.me:
        raise IntegrityError("the arbiter did not relay a secret from each earlier client")
    return drawn | {peer: envelopes.unseal("pair", sealed[peer], peer) for peer in range(link.me)}


def _require_pinned(client: Party, pinned: str, signer: str | None) -> None:
    fault = f"the key shown for {client} is not signed by its pinned identity for this job"
    if signer is None:
        raise IntegrityError(f"{fault}: that site has no private key, or the arbiter swapped what it sent")
    if signer != pinned:
        raise IntegrityError(
            f"{fault}. This site pins {pinned}, and the signer is {signer}. Ask that site for `flashe site show`, "
            "by another way than through the arbiter. If it shows the pinned key, the arbiter swapped it"
        )
