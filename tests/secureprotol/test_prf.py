import copy
import hmac
import pickle

import pytest

from federatedml.secureprotol import FlasheEncrypt
from federatedml.secureprotol.prf import Secret


def test_a_secret_derives_by_hmac_time_after_time_and_does_not_show_itself():
    secret = Secret(b"key" * 11)
    for number in (1, 2, 1):
        message = b"flashe/v1/mask\0" + number.to_bytes(8, "little") + b"view"
        assert secret.derive("mask", number, b"view") == hmac.digest(b"key" * 11, message, "sha256")
    assert "key" not in f"{secret} {[secret]}"


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda cipher: pickle.loads(pickle.dumps(cipher))])  # noqa: S301
def test_a_cipher_with_its_key_can_be_copied_and_handed_to_a_worker(copied):
    cipher = FlasheEncrypt(0, 20)
    cipher.generate_key()
    assert copied(cipher).decrypt(cipher.encrypt([1, 2, 3], 1)).tolist() == [1, 2, 3]
