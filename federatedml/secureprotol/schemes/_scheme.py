"""What the roles need of a cipher, and what a new one implements."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from federatedml.checks import whole
from federatedml.errors import DataError, FormatError, KeyMismatchError
from federatedml.kernel import ROW, Array, RowSums, Source, Target
from federatedml.secureprotol.schemes._sealed import Header, Sealed, SignedKeys
from federatedml.secureprotol.span import MAX_CLIENTS, Masking, Span

_PRIVATE, _PUBLIC = b"FLSK\x01", b"FLPK\x01"
PIECE_BYTES = 2**20 - 4096  # with its headers, a piece is one message on every federation engine


class PrivacyKey:
    """A secret key that does not show itself when it is printed or logged. `bytes(key)` exports it.

    Args:
        data: What `bytes(key)` returned.

    Raises:
        FormatError: The bytes are not a privacy key.

    Example:
        >>> cipher = FlasheEncrypt()
        >>> cipher.generate_key()
        >>> PrivacyKey(bytes(cipher.get_privacy_key()))
        <PrivacyKey>
    """

    __slots__ = ("_data",)

    def __init__(self, data: bytes) -> None:
        if not isinstance(data, bytes) or len(data) < 14 or not data.startswith(_PRIVATE):
            raise FormatError("these bytes are not a privacy key of a version that this release reads")
        self._data = data

    def __bytes__(self) -> bytes:
        return self._data

    def __repr__(self) -> str:
        return "<PrivacyKey>"


class Scheme(ABC):
    """One client's cipher. It seals spans of a vector so that they add, modulo 2**bits, and opens their sums.

    Values are residues nearest zero, of the type `signed_lane(bits)`. A scheme fills in the abstract
    methods and the facts below, so that the roles never ask which one it is.
    """

    sealed_class: ClassVar[type[Sealed]]
    options: ClassVar[tuple[str, ...]] = ()  # keys of aggregator_args that go to the constructor
    encrypts: ClassVar[bool] = True  # if not, it adds floats as they are
    has_masks: ClassVar[bool] = False  # it has a choice of masking, and takes pairwise masks
    batch = 1  # values that share one ciphertext
    value_bytes: float  # on the wire

    def __init__(self, client: int, modulus_bits: int) -> None:
        self.client = whole("client", client, 0, MAX_CLIENTS - 1)
        self.bits = whole("modulus_bits", modulus_bits, 2, 64)
        self._key: PrivacyKey | None = None
        self._key_id = b""
        self._parameters = b""

    def generate_key(self) -> None:
        secret = self.new_secret()
        self.set_privacy_key(PrivacyKey(self._prefix(_PRIVATE) + _name_of(secret) + secret))

    def get_privacy_key(self) -> PrivacyKey:
        if self._key is None:
            raise KeyMismatchError("there is no privacy key: call generate_key or set_privacy_key first")
        return self._key

    def set_privacy_key(self, key: PrivacyKey) -> None:
        if not isinstance(key, PrivacyKey):
            raise KeyMismatchError(f"a privacy key comes from get_privacy_key, and is no {type(key).__name__}")
        key_id, secret = self._unwrap(bytes(key), _PRIVATE)
        if key_id != _name_of(secret):
            raise FormatError("the privacy key is damaged")
        self._parameters = self.use_secret(secret)
        self._key, self._key_id = key, key_id

    def get_public_key(self) -> bytes:
        if not self._key_id:
            raise KeyMismatchError("there is no key: call generate_key first")
        return self._prefix(_PUBLIC) + self._key_id + self._parameters

    def set_public_key(self, key: bytes) -> None:
        key_id, parameters = self._unwrap(key, _PUBLIC)
        if key_id != self._key_id:
            self.use_parameters(parameters)
            self._key, self._key_id, self._parameters = None, key_id, parameters

    @classmethod
    def for_job(cls, client: int, clients: int, modulus_bits: int, options: Mapping[str, Any]) -> "Scheme":
        return cls(client, modulus_bits)

    @property
    def piece_width(self) -> int:
        """How many coordinates of a large vector travel together."""
        unit = math.lcm(self.batch, ROW)
        return unit * max(1, int(PIECE_BYTES / (unit * self.value_bytes)))

    def seal(self, plaintext: Array | Source, span: Span, rows: RowSums | None = None) -> Sealed:
        """Encrypt, and fill in `rows` for the plaintext's tag."""
        if isinstance(plaintext, Source):
            body = self.encrypt_floats(plaintext, span, rows or RowSums.blank(None, 0))
        else:
            body = self.encrypt_body(plaintext, span)
            _fill(rows, span, plaintext)
        return self.sealed_class(self._header_of(span, 1 << self.client), body)

    def seal_under(self, keys: SignedKeys, plaintext: Array | Source, span: Span, rows: RowSums) -> Sealed:
        """`seal` and then `masked`, in one pass. Only a scheme that `has_masks` has this."""
        raise NotImplementedError

    def open(self, ciphertext: Sealed, span: Span, rows: RowSums | None = None) -> Array:
        values = self.decrypt_body(ciphertext.body, span, self._senders_of(ciphertext, span))
        _fill(rows, span, values)
        return values

    def open_wide(self, ciphertext: Sealed, span: Span) -> Array:
        """The residues from zero up, as uint64."""
        return np.asarray(self.open(ciphertext, span).astype(np.uint64) & np.uint64((1 << self.bits) - 1))

    def open_into(self, target: Target, ciphertext: Sealed, span: Span, rows: RowSums) -> None:
        """For dense spans. A scheme may override this and `encrypt_floats` to do all in one pass."""
        target.write(self.open(ciphertext, span, rows))

    def encrypt_floats(self, source: Source, span: Span, rows: RowSums) -> Any:
        integers = source.integers(self.bits)
        rows.fill(integers)
        return self.encrypt_body(integers, span)

    def _senders_of(self, ciphertext: Sealed, span: Span) -> int:
        """The participants of a ciphertext, once it is known to be of this key and span."""
        self.get_privacy_key()
        header = ciphertext.header
        if type(ciphertext) is not self.sealed_class or header.key_id != self._key_id:
            raise KeyMismatchError("the ciphertext was made under another key")
        if header != (due := self._header_of(span, header.senders)):
            name = next(name for name in Header._fields if getattr(header, name) != getattr(due, name))
            raise DataError(f"the ciphertext and this cipher differ in {name}")
        return header.senders

    def gains_by_precomputing(self, span: Span, senders: int | None) -> bool:
        return False

    def precompute(self, span: Span, senders: int | None, budget: int) -> None:  # noqa: B027
        """Prepare to open a sum of `senders`, or with None to seal, holding at most `budget` bytes."""

    def forget(self, round_index: int) -> None:  # noqa: B027
        """Drop what was prepared for this round and earlier ones."""

    def use_parameters(self, parameters: bytes) -> None:  # noqa: B027
        """Adopt the public half of a key."""

    @abstractmethod
    def new_secret(self) -> bytes: ...

    @abstractmethod
    def use_secret(self, secret: bytes) -> bytes:
        """Adopt a secret, and return the parameters that its ciphertexts carry."""

    @abstractmethod
    def encrypt_body(self, values: Array, span: Span) -> Any: ...

    @abstractmethod
    def decrypt_body(self, body: Any, span: Span, senders: int) -> Array: ...

    def _header_of(self, span: Span, senders: int) -> Header:
        masking = span.masking if self.has_masks else Masking.NONE
        where = span.round_index, span.start, span.length
        return Header(self.bits, masking, span.stream, self._key_id, *where, self._parameters, senders)

    def _prefix(self, magic: bytes) -> bytes:
        return magic + bytes([self.sealed_class.scheme_id])

    def _unwrap(self, data: bytes, magic: bytes) -> tuple[bytes, bytes]:
        if not isinstance(data, bytes) or len(data) < 14 or not data.startswith(self._prefix(magic)):
            kind = "privacy" if magic == _PRIVATE else "public"
            raise KeyMismatchError(f"this is not a {kind} key of {type(self).__name__}")
        return data[6:14], data[14:]


def _fill(rows: RowSums | None, span: Span, values: Array) -> None:
    if rows is not None and rows.weights is not None:
        rows.fill(span.spread(values))


def _name_of(secret: bytes) -> bytes:
    return hashlib.sha256(b"flashe/v1/key-id\0" + secret).digest()[:8]
