"""Secrets on their way through the arbiter: signed HPKE for keys, and AES-GCM for weights."""

import hashlib
import secrets
from typing import Any

from Crypto.Cipher import AES
from Crypto.Protocol import HPKE
from Crypto.PublicKey import ECC, Hybrid
from Crypto.Signature import eddsa

from federatedml.buffers import Buffer
from federatedml.errors import IntegrityError

_KEM = Hybrid.MLKEM768_X25519
_KEM_KEY_BYTES, _ENCAPSULATED_BYTES, _SIGNATURE_BYTES, _NONCE_BYTES, _TAG_BYTES = 1216, 1120, 64, 12, 16
PUBLIC_KEY_BYTES = _KEM_KEY_BYTES + 32


class RunKey:
    """A client's key pairs for one run. What is sealed to them stays secret unless ML-KEM-768 and X25519 both fall.

    HPKE cannot authenticate the sender under that hybrid, so the sender signs. `context` binds each use to a run.
    """

    def __init__(self) -> None:
        self._opener, self._signer = Hybrid.generate(param_set=_KEM), ECC.generate(curve="Ed25519")
        self.public: bytes = self._opener.pk + self._signer.public_key().export_key(format="raw")

    def seal(self, secret: bytes, receiver: bytes, context: bytes) -> bytes:
        info = _info(self.public, receiver, context)
        try:
            key = Hybrid.construct(param_set=_KEM, pk=receiver[:_KEM_KEY_BYTES])
            sender = HPKE.new(receiver_key=key, aead_id=HPKE.AEAD.AES256_GCM, info=info)
        except ValueError:
            raise IntegrityError("a client's public key for this run is not valid") from None
        sealed = sender.enc + sender.seal(secret)
        return sealed + eddsa.new(self._signer, "rfc8032").sign(info + sealed)

    def unseal(self, signed: bytes, sender: bytes, context: bytes) -> bytes:
        info = _info(sender, self.public, context)
        sealed, signature = signed[:-_SIGNATURE_BYTES], signed[-_SIGNATURE_BYTES:]
        try:
            eddsa.new(eddsa.import_public_key(sender[_KEM_KEY_BYTES:]), "rfc8032").verify(info + sealed, signature)
            encapsulated = sealed[:_ENCAPSULATED_BYTES]
            receiver = HPKE.new(receiver_key=self._opener, aead_id=HPKE.AEAD.AES256_GCM, enc=encapsulated, info=info)
            return receiver.unseal(sealed[_ENCAPSULATED_BYTES:])
        except ValueError:
            raise IntegrityError(
                "a sealed key does not open: it was altered, or its sender was shown another set-up"
            ) from None


def lock(key: bytes, index: int, data: Buffer) -> list[Buffer]:
    """Encrypt and authenticate the index-th piece of the message that `key` is for, under a random nonce."""
    nonce = secrets.token_bytes(_NONCE_BYTES)
    return [nonce, *_gcm(key, index, nonce).encrypt_and_digest(data)]


def unlock(key: bytes, index: int, data: Buffer) -> bytes:
    try:
        cipher = _gcm(key, index, data[:_NONCE_BYTES])
        return bytes(cipher.decrypt_and_verify(data[_NONCE_BYTES:-_TAG_BYTES], data[-_TAG_BYTES:]))
    except ValueError:
        raise IntegrityError("the weights that were relayed are damaged") from None


def _gcm(key: bytes, index: int, nonce: Buffer) -> Any:
    return AES.new(key, AES.MODE_GCM, nonce=nonce).update(index.to_bytes(8, "little"))


def _info(sender: bytes, receiver: bytes, context: bytes) -> bytes:
    """It names the sender, so that nobody can sign another's ciphertext as their own."""
    return hashlib.sha256(b"flashe/v2/sealed\0" + sender + receiver + context).digest()
