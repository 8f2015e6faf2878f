"""An arbiter that does not follow the protocol."""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

from federatedml import ConfigError, IntegrityError
from federatedml.encoding import Tensor, decode_positions, encode_positions
from federatedml.framework.arbiter import add
from federatedml.framework.client.door import _key_exchange
from federatedml.framework.job import ARBITER, Site
from federatedml.framework.wire import Contribution, Keys, Participants, Piece, Ready, Roster, Total, Weights, decode
from federatedml.kernel import PRIME, pack, unpack
from federatedml.secureprotol.identity import Identity
from federatedml.secureprotol.span import Stream
from federatedml.secureprotol.transport import RunKey
from tests.encoding.top import places
from tests.framework.memory import LOST, SIZE, _this, federate, scored, step_of


def values_of(message):
    return unpack(message.ciphertext.body, message.ciphertext.header.modulus_bits, len(message.ciphertext))


def altered(message, values=None, **header):
    old = message.ciphertext
    body = old.body if values is None else pack(values, old.header.modulus_bits)
    return replace(message, ciphertext=type(old)(old.header._replace(**header), body))


def shifted(message, by):
    values = values_of(message)
    values[3] ^= by
    return altered(message, values)


def with_upload(total, upload, times):
    return replace(
        altered(total, values_of(total) + times * values_of(upload)), tag=(total.tag + times * upload.tag) % PRIME
    )


def test_the_arbiter_is_not_told_which_check_a_sum_failed():
    """Some checks look at the decrypted values, so their words would tell of those."""

    def told(change):
        run = federate(intercept=Cheat((Piece, Stream.UPDATE), lambda message, cheat: change(message)), check=False)
        return str(run.errors[ARBITER]).partition("stopped: ")[2]

    assert (
        "failed verification" in told(lambda piece: shifted(piece, 1)) == told(lambda piece: altered(piece, senders=3))
    )


class Cheat:
    """Sees all traffic, and rewrites what the arbiter sends at one step of round 2."""

    def __init__(self, step, change):
        self.step, self.change, self.seen = step, change, {}

    def __call__(self, sender, receiver, message):
        self.seen[sender, step_of(message)] = message
        if sender == ARBITER and step_of(message) == (*self.step, 2):
            return self.change(message, self)
        return None

    def upload(self, client, round_index=2):
        kind, stream = self.step
        return self.seen[client, (Contribution if kind is Total else Piece, stream, round_index)]


def swap_in(total, cheat, replayed):
    return with_upload(with_upload(total, cheat.upload(1), -1), replayed, 1)


ATTACKS = {
    "a flipped bit": lambda total, cheat: shifted(total, 1),
    "a shift by half the modulus": lambda total, cheat: shifted(total, 1 << total.ciphertext.header.modulus_bits - 1),
    "an upload left out": lambda total, cheat: with_upload(total, cheat.upload(1), -1),
    "an upload left out openly": lambda total, cheat: altered(with_upload(total, cheat.upload(1), -1), senders=0b101),
    "an upload added twice": lambda total, cheat: with_upload(total, cheat.upload(1), 1),
    "an upload from another round": lambda total, cheat: swap_in(total, cheat, cheat.upload(1, 1)),
    "the last round's sum": lambda total, cheat: altered(cheat.seen[ARBITER, (*cheat.step, 1)], round_index=2),
    "a false participant list": lambda total, cheat: altered(total, senders=0b011),
    "a client that does not exist": lambda total, cheat: altered(total, senders=0b1111),
    "a wrong tag": lambda total, cheat: replace(total, tag=total.tag ^ 1),
}
STEPS = [(Piece, Stream.UPDATE), (Total, Stream.RANGES), (Total, Stream.LOSS)]


def assert_caught(run, clients=(0, 1, 2), good_round=1):
    assert any(isinstance(run.errors.get(client), IntegrityError) for client in clients), run.errors
    for client in clients:
        assert client in run.errors
        assert max(run.after[client]) == good_round
        assert (run.models[client].weights == run.after[client][good_round]).all()


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step[1].name)
@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("args", [{"pairwise": False}, {}], ids=["shared", "pairwise"])
def test_a_forged_sum_stops_the_job_with_the_last_good_model(attack, step, args):
    assert_caught(federate(intercept=Cheat(step, ATTACKS[attack]), check=False, **args))


@pytest.mark.parametrize("attack", ["a flipped bit", "a shift by half the modulus", "a false participant list"])
@pytest.mark.parametrize("args", [{"top_percent": 10}, {"min_clients": 2}], ids=str)
def test_also_in_sparse_rounds_and_where_dropouts_are_allowed(attack, args):
    assert_caught(federate(intercept=Cheat(STEPS[0], ATTACKS[attack]), check=False, **args))


def test_without_verification_a_forgery_goes_through():
    assert federate(intercept=Cheat(STEPS[0], ATTACKS["a shift by half the modulus"]), verify=False).error(2) > 0.01


def test_an_upload_from_another_job():
    earlier = Cheat(STEPS[0], lambda total, cheat: None)
    federate(intercept=earlier, job="earlier")
    assert_caught(federate(intercept=Cheat(STEPS[0], lambda t, c: swap_in(t, c, earlier.upload(1))), check=False))


@pytest.mark.parametrize("hidden_from_owner", [True, False])
def test_altered_positions(hidden_from_owner):
    def intercept(sender, receiver, message):
        if step_of(message) == (Total, Stream.RANGES, 2) and not (hidden_from_owner and receiver == 1):
            moved = places((decode_positions(message.positions[1], SIZE).indices() + 1) % SIZE, SIZE)
            return replace(message, positions=(message.positions[0], encode_positions(moved), message.positions[2]))
        return None

    assert_caught(federate(intercept=intercept, top_percent=10, check=False))


class TwoSums:
    """Has all of `uploaders`' pieces, and gives the last their sum. It tells the others that that one was late."""

    def __init__(self, uploaders, round_index):
        self.uploaders, self.round, self.seen = uploaders, round_index, {}

    def __call__(self, sender, receiver, message):
        step, victim = step_of(message), self.uploaders[-1]
        self.seen[sender, step] = message
        if (sender, step) == (victim, (Contribution, Stream.LOSS, self.round)):
            return altered(message, round_index=0)
        if (
            receiver == victim
            and isinstance(message, Participants)
            and (victim, (Contribution, Stream.LOSS, self.round)) in self.seen
        ):
            return None if (victim, (Ready, None, self.round + 1)) in self.seen else LOST
        if receiver != victim or not step or step[1:] == (Stream.RANGES, self.round) or step[2] != self.round:
            return None
        if step[:2] == (Total, Stream.LOSS.of_upload(1)):
            return self.sum_of(Contribution, Stream.LOSS, message)
        return self.sum_of(Piece, Stream.UPDATE, message) if step[0] is Piece else LOST

    def sum_of(self, kind, stream, message):
        total = reduce(add, [self.seen[client, (kind, stream, self.round)] for client in self.uploaders])
        return replace(message, ciphertext=total.ciphertext, tag=total.tag)


@pytest.mark.parametrize("rounds", [2, 3], ids=["in the last round", "mid-run"])
def test_different_sums_for_different_clients_come_out_by_the_next_round(rounds):
    run = federate(4, rounds, intercept=TwoSums(range(4), 2), min_clients=3, check=False)
    assert (run.records[0][2].participants, run.records[3][2].participants) == ((0, 1, 2), (0, 1, 2, 3))
    assert_caught(run, range(4), good_round=2)


def flipped(sealed):
    return bytes([sealed[0] ^ 1]) + sealed[1:]


@pytest.mark.parametrize(
    "change",
    [
        lambda m: Keys(tuple(map(flipped, m.sealed))) if isinstance(m, Keys) else None,
        lambda m: Keys(m.sealed[::-1]) if isinstance(m, Keys) else None,
        lambda m: Weights(flipped(m.locked)) if isinstance(m, Weights) else None,
    ],
    ids=["keys", "swapped pair secrets", "first weights"],
)
def test_an_altered_set_up(change):
    run = federate(intercept=lambda sender, receiver, message: sender == ARBITER and change(message), check=False)
    assert any(isinstance(error, IntegrityError) for error in run.errors.values())
    assert not any(run.records.values())


@pytest.fixture
def keys(tmp_path):
    return {str(9999 + client): Identity.create(tmp_path / f"{9999 + client}.key").public for client in range(3)}


def sites(tmp_path, **rules):
    return {client: Site(tmp_path / "site.yaml", "{party_id}.key", **rules) for client in range(3)}


def swap_key(sender, receiver, message):
    if isinstance(message, Roster) and receiver != 1:
        return replace(message, public_keys=(message.public_keys[0], RunKey().public, message.public_keys[2]))
    return None


@pytest.mark.parametrize("pinned_in", ["the job", "the site"])
def test_pinned_identities_catch_a_swapped_key(pinned_in, keys, tmp_path):
    pins = (
        {"sites": sites(tmp_path), "identities": keys}
        if pinned_in == "the job"
        else {"sites": sites(tmp_path, trusted_keys=keys)}
    )
    assert federate(**pins).agree(range(3))
    run = federate(intercept=swap_key, check=False, **pins)
    for client in (0, 2):
        assert "the key shown for host 10000 is not signed" in str(run.errors[client])
    assert not any(sender != 1 and isinstance(decode(data), Keys) for sender, _, data in run.network.log if sender >= 0)


def test_a_pairs_secret_cannot_stand_for_a_second_pair(monkeypatch):
    """Client 2 takes client 1's key for its own. Two equal masks on client 3's upload would bare its lowest bits."""
    keys = defaultdict(RunKey, {1: RunKey()})
    monkeypatch.setattr(_key_exchange, "RunKey", lambda: keys[1 if _this.me == 2 else _this.me])

    def deliver_twice(sender, receiver, message):
        is_pair_secrets = isinstance(message, Keys) and receiver == 3 and len(message.sealed) == 3
        return Keys((*message.sealed[:2], message.sealed[1])) if is_pair_secrets else None

    assert "a sealed key does not open" in str(federate(4, intercept=deliver_twice, check=False).errors[3])


@pytest.mark.parametrize("every", [0, 2])
def test_the_arbiter_cannot_make_validations_rarer(every):
    def thin_out(sender, receiver, message):
        return replace(message, validate_every=every) if isinstance(message, Roster) else None

    run = federate(validate={1: lambda model: scored(1, 1)}, intercept=thin_out, check=False)
    assert "fewer validations" in str(run.errors[1])


def test_a_signature_from_another_job_is_refused(keys, tmp_path):
    pins = {"sites": sites(tmp_path), "identities": keys}
    old = next(m for _, _, data in federate(job="old", **pins).network.log if isinstance(m := decode(data), Roster))

    def replay(sender, receiver, message):
        if isinstance(message, Roster) and receiver == 0:
            return Roster(0, (message.public_keys[0], *old.public_keys[1:]), old.signatures, 0, old.pins_keys)
        return None

    assert "is not signed" in str(federate(intercept=replay, check=False, **pins).errors[0])


def test_a_job_conf_cannot_override_a_sites_rules(keys, tmp_path):
    forged = {**keys, "10000": Identity.create(tmp_path / "forged.key").public}
    for rules, job, message in [
        ({"trusted_keys": keys}, {"identities": forged}, "differs from the one"),
        ({"trusted_keys": {"10000": keys["10000"]}}, {"identities": keys}, "host 10001 is in the job, but not"),
        ({"require_encryption": True}, {"scheme": "plain"}, "require_encryption"),
        ({"require_encryption": True}, {"verify": False}, "verify: false"),
        ({"require_encryption": True}, {"allow_shared_arbiter": True}, "allow_shared_arbiter"),
    ]:
        error = federate(sites=sites(tmp_path, **rules), check=False, **job).errors[0]
        assert isinstance(error, ConfigError)
        assert message in str(error)


def test_without_identities_fingerprints_show_a_swap(caplog):
    def fingerprints(**arguments):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            federate(check=False, **arguments)
        return [record.args[0] for record in caplog.records if "fingerprint" in record.msg]

    honest = fingerprints()
    assert (len(honest), len(set(honest))) == (3, 1)
    assert len(set(fingerprints(intercept=swap_key))) > 1


def test_a_snapshot_cannot_cover_up_a_different_sum():
    transcript = federate().executors[0]._door._transcript
    ours = bytes(transcript.history)
    with pytest.raises(IntegrityError, match="shown other sums"):
        transcript.adopt(ours[:-64] + bytes(128), bytes(32))
    with pytest.raises(IntegrityError, match="not the one that its round ended with"):
        transcript.adopt(ours + bytes(64), b"another model's digest")
    transcript.adopt(ours + bytes(64), bytes(32))
    assert transcript.history == ours + bytes(64)


def test_a_snapshots_shapes_must_be_whole_numbers():
    """Python would multiply a text, and fill the memory with it."""
    state = federate(tensors=[Tensor("w", (SIZE,)), Tensor("mean", (4,), kind="buffer")]).executors[0].state
    shapes = b'[["a", 4611686018427387904]]'
    parts = [len(shapes).to_bytes(8, "little"), shapes, *(part.tobytes() for part in state.shared()[1:])]
    with pytest.raises(IntegrityError, match="do not fit the model"):
        state.adopted(3, np.frombuffer(b"".join(parts), np.uint8))


def test_a_multiple_of_the_modulus_added_to_a_paillier_slot_is_caught():
    def shift(total, cheat):
        old = total.ciphertext
        adder = type(old).adder(old.header.parameters)
        first = adder.add(old.body[0], 1 + (adder.n << old.header.modulus_bits))
        return replace(total, ciphertext=type(old)(old.header, [first, *old.body[1:]]))

    assert_caught(federate(scheme="paillier", intercept=Cheat(STEPS[0], shift), check=False))


@pytest.mark.parametrize("slot", ["the last one, which is padding", "beyond the last"])
def test_nothing_can_be_added_where_a_paillier_plaintext_holds_no_value(slot):
    """If only a negative number there were caught, the arbiter could compare two clients' values."""

    def shift(total, cheat):
        old = total.ciphertext
        adder = type(old).adder(old.header.parameters)
        assert len(old) % adder.slots
        last = adder.add(old.body[-1], 1 + adder.n * adder.radix ** (adder.slots - ("padding" in slot)))
        return replace(total, ciphertext=type(old)(old.header, [*old.body[:-1], last]))

    assert_caught(federate(scheme="paillier", intercept=Cheat(STEPS[0], shift), check=False))
