"""A site's long-lived Ed25519 identity, with which it signs its key for each run, and the card that shows it."""

import base64
import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from Crypto.PublicKey import ECC
from Crypto.Signature import eddsa

from federatedml.errors import ConfigError

_PREFIX = "flashe1-"
CARD_PREFIX = "flashe-card1:"
_KEY_BYTES = 32


class Identity:
    def __init__(self, private: ECC.EccKey) -> None:
        self._private = private
        self.public = public_text(private.public_key())

    @classmethod
    def create(cls, path: Path) -> "Identity":
        """Write a new key as PKCS #8, for its owner alone. An existing file is never replaced."""
        private = ECC.generate(curve="Ed25519")
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(private.export_key(format="PEM") + "\n")
        except FileExistsError:
            raise ConfigError(f"{path} already exists, and was left as it is: name another file") from None
        except OSError as error:
            raise ConfigError(f"cannot write {path}: {error.strerror}") from None
        return cls(private)

    @classmethod
    def load(cls, path: Path) -> "Identity":
        try:
            text, mode = path.read_bytes(), path.stat().st_mode
        except OSError as error:
            raise ConfigError(
                f"cannot read the site's key {path}: {error.strerror}. `flashe site init` makes one"
            ) from None
        if mode & 0o077:
            raise ConfigError(f"other users can read the site's key: run `chmod 600 {path}`")
        try:
            private = ECC.import_key(text)
        except (ValueError, IndexError):
            private = None
        if private is None or private.curve != "Ed25519" or not private.has_private():
            raise ConfigError(f"{path} is not a private key from `flashe site init` or `flashe keygen`")
        return cls(private)

    def sign(self, message: bytes) -> bytes:
        return eddsa.new(self._private, "rfc8032").sign(message)

    def sign_as_itself(self, message: bytes) -> bytes:
        """The public key and then the signature, for `signer_of`."""
        return self._private.public_key().export_key(format="raw") + self.sign(message)


class Card(NamedTuple):
    """What one site gives another: its party id and public key in one word, which ends with a checksum of the rest."""

    party_id: str
    public: str

    def __str__(self) -> str:
        body = f"{CARD_PREFIX}{self.party_id}:{self.public}"
        return f"{body}:{hashlib.sha256(body.encode()).hexdigest()[:8]}"

    @classmethod
    def read(cls, name: str, text: str) -> "Card":
        # The text is not repeated, since it may be a private key in the wrong place.
        if text.startswith(_PREFIX):
            raise ConfigError(f"{name} is a bare key, with no checksum: ask that site for `flashe site show`")
        found = re.fullmatch(rf"{CARD_PREFIX}([!-~]+):([!-~]+):\w+", text)
        if not found:
            raise ConfigError(f"{name} is no card as `flashe site show` prints it, starting with {CARD_PREFIX}")
        if str(cls(*found.groups())) != text:
            raise ConfigError(f"{name} does not match its checksum, so it was mistyped or cut short: copy it again")
        return cls(found[1], public_text(read_public(name, found[2])))


def public_text(key: ECC.EccKey) -> str:
    """Base64 has several spellings for one key. This is the one by which keys are compared."""
    return _PREFIX + base64.urlsafe_b64encode(key.export_key(format="raw")).decode().rstrip("=")


def read_public(name: str, text: object) -> ECC.EccKey:
    try:
        if isinstance(text, str) and text.startswith(_PREFIX):
            return eddsa.import_public_key(base64.urlsafe_b64decode(text.removeprefix(_PREFIX) + "="))
    except ValueError:
        pass
    raise ConfigError(f"{name} takes a public key that starts with {_PREFIX}, or a card from `flashe site show`")


def is_signed(public: str, message: bytes, signature: bytes) -> bool:
    verifier = eddsa.new(read_public("an identity", public), "rfc8032")
    try:
        verifier.verify(message, signature)
    except ValueError:
        return False
    return True


def signer_of(message: bytes, signed: bytes) -> str | None:
    """The public key that has signed this message, if one has. Whether to trust that key is for the caller to say."""
    try:
        public = public_text(eddsa.import_public_key(signed[:_KEY_BYTES]))
    except ValueError:
        return None
    return public if is_signed(public, message, signed[_KEY_BYTES:]) else None
