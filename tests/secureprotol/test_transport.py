import pytest
from Crypto.PublicKey import Hybrid
from Crypto.Signature import eddsa

from federatedml import IntegrityError
from federatedml.secureprotol.transport import RunKey, _info, lock, unlock

ALICE, BOB, MALLORY = RunKey(), RunKey(), RunKey()


def test_a_secret_opens_for_its_receiver_from_its_sender_in_its_run():
    sealed = ALICE.seal(b"secret", BOB.public, b"run")
    assert BOB.unseal(sealed, ALICE.public, b"run") == b"secret"
    for receiver, sender, context in [(MALLORY, ALICE, b"run"), (BOB, MALLORY, b"run"), (BOB, ALICE, b"other")]:
        with pytest.raises(IntegrityError, match="does not open"):
            receiver.unseal(sealed, sender.public, context)


def test_nobody_can_pass_anothers_secret_off_as_their_own():
    sealed = ALICE.seal(b"secret", BOB.public, b"run")[:-64]
    signature = eddsa.new(MALLORY._signer, "rfc8032").sign(_info(MALLORY.public, BOB.public, b"run") + sealed)
    with pytest.raises(IntegrityError):
        BOB.unseal(sealed + signature, MALLORY.public, b"run")


@pytest.mark.parametrize("part", [slice(0, 1184), slice(1184, 1216)], ids=["ML-KEM-768", "X25519"])
def test_it_takes_both_halves_of_the_hybrid_key(part):
    assert BOB._opener.param_set is Hybrid.MLKEM768_X25519
    half_bobs = bytearray(BOB.public)
    half_bobs[part] = MALLORY.public[part]
    holder_of_one_half = RunKey()
    holder_of_one_half._opener, holder_of_one_half.public = BOB._opener, bytes(half_bobs)
    with pytest.raises(IntegrityError):
        holder_of_one_half.unseal(ALICE.seal(b"secret", bytes(half_bobs), b""), ALICE.public, b"")


def test_no_two_locked_pieces_share_a_nonce_and_none_can_take_anothers_place():
    first, again = (b"".join(lock(bytes(32), 0, bytes(64))) for _ in range(2))
    assert unlock(bytes(32), 0, first) == unlock(bytes(32), 0, again) == bytes(64)
    assert first[20:60] != again[20:60]
    with pytest.raises(IntegrityError, match="damaged"):
        unlock(bytes(32), 1, first)
