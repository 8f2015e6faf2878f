"""Secrets on their way through the arbiter: HPKE for keys, and AES-GCM for weights."""

from Crypto.Cipher import AES
from Crypto.Protocol import DH, HPKE
from Crypto.PublicKey import ECC

from federatedml.errors import IntegrityError
from federatedml.secureprotol.prf import derive
from federatedml.secureprotol.schemes import Buffer

PUBLIC_KEY_BYTES = 32
_TAG_BYTES = 16


class RunKey:
    """A client's X25519 key pair for one run. `context` binds each use to that run's set-up."""

    def __init__(self) -> None:
        self._private = ECC.generate(curve="Curve25519")
        self.public: bytes = self._private.public_key().export_key(format="raw")

    def seal(self, secret: bytes, receiver: bytes, context: bytes) -> bytes:
        """HPKE in its authenticated mode (RFC 9180), so the receiver knows who sealed it."""
        sender = HPKE.new(
            receiver_key=_import(receiver), sender_key=self._private, aead_id=HPKE.AEAD.AES256_GCM, info=context
        )
        return sender.enc + sender.seal(secret)

    def unseal(self, sealed: bytes, sender: bytes, context: bytes) -> bytes:
        sender_key = _import(sender)
        try:
            receiver = HPKE.new(
                receiver_key=self._private,
                sender_key=sender_key,
                aead_id=HPKE.AEAD.AES256_GCM,
                enc=sealed[:PUBLIC_KEY_BYTES],
                info=context,
            )
            return receiver.unseal(sealed[PUBLIC_KEY_BYTES:])
        except ValueError:
            raise IntegrityError("the sealed key does not open: the leader was shown another set-up") from None

    def shared_with(self, peer: bytes, context: bytes) -> bytes:
        """A secret that only this client and that peer know."""
        return DH.key_agreement(
            static_priv=self._private,
            static_pub=_import(peer),
            kdf=lambda secret: derive(bytes(secret), "pair", context),
        )


def lock(key: bytes, index: int, data: Buffer) -> list[Buffer]:
    """Encrypt and authenticate the index-th piece of the one message that `key` is for."""
    return list(AES.new(key, AES.MODE_GCM, nonce=index.to_bytes(12, "little")).encrypt_and_digest(data))


def unlock(key: bytes, index: int, data: Buffer) -> bytes:
    cipher = AES.new(key, AES.MODE_GCM, nonce=index.to_bytes(12, "little"))
    try:
        return cipher.decrypt_and_verify(data[:-_TAG_BYTES], data[-_TAG_BYTES:])
    except ValueError:
        raise IntegrityError("the weights that were relayed are damaged") from None


def _import(public: bytes) -> ECC.EccKey:
    try:
        return DH.import_x25519_public_key(public)
    except ValueError:
        raise IntegrityError("a client's public key for this run is not valid") from None
