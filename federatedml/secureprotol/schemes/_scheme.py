"""The interface that every scheme offers."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from federatedml.checks import whole
from federatedml.errors import DataError, FormatError, KeyMismatchError
from federatedml.kernel._reference import ROW, Array, signed_lane
from federatedml.kernel._scaled import RowSums, Source, Target
from federatedml.secureprotol.schemes._sealed import Ciphertext, Header
from federatedml.secureprotol.span import MAX_CLIENTS, MAX_ROUND, Masking, Span, Stream

_PRIVATE, _PUBLIC = b"FLSK\x01", b"FLPK\x01"
PIECE_BYTES = 2**20 - 4096  # with its headers, a piece is one message on every federation engine


class PrivacyKey:
    """A secret key that does not show itself. `bytes(key)` exports it, and `PrivacyKey(data)` reads that."""

    __slots__ = ("_data",)

    def __init__(self, data: bytes) -> None:
        if not isinstance(data, bytes) or len(data) < 14 or not data.startswith(_PRIVATE):
            raise FormatError("these bytes are not a privacy key of a version that this release reads")
        self._data = data

    def __bytes__(self) -> bytes:
        return self._data

    def __repr__(self) -> str:
        return "<PrivacyKey>"


class Encrypt(ABC):
    """Encrypts vectors of integers so that their ciphertexts add, modulo 2**modulus_bits.

    It hides the values from whoever lacks the privacy key. All clients share that key, so it
    hides nothing from a client who gets hold of another's ciphertext.
    """

    # What the roles need to know of a scheme, so that they never ask which one it is.
    _ciphertext: ClassVar[type[Ciphertext]]
    _options: ClassVar[tuple[str, ...]] = ()  # keys of aggregator_args that go to the constructor
    _encrypts: ClassVar[bool] = True  # if not, it adds floats as they are
    _masks: ClassVar[bool] = False  # it has a choice of masking, and takes pairwise masks
    _batch = 1  # values that share one ciphertext
    _value_bytes: float  # on the wire

    def __init__(self, client: int, modulus_bits: int) -> None:
        self._client = whole("client", client, 0, MAX_CLIENTS - 1)
        self._bits = whole("modulus_bits", modulus_bits, 2, 64)
        self._masking = Masking.NONE
        self._key: PrivacyKey | None = None
        self._key_id = b""
        self._parameters = b""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of client {self._client}, modulo 2**{self._bits}>"

    def generate_key(self) -> None:
        """Make a fresh key from the operating system's randomness."""
        secret = self._new_secret()
        self.set_privacy_key(PrivacyKey(self._prefix(_PRIVATE) + _name_of(secret) + secret))

    def get_privacy_key(self) -> PrivacyKey:
        """The secret that every client needs, and that the arbiter must never get."""
        if self._key is None:
            raise KeyMismatchError("there is no privacy key: call generate_key or set_privacy_key first")
        return self._key

    def set_privacy_key(self, key: PrivacyKey) -> None:
        if not isinstance(key, PrivacyKey):
            raise KeyMismatchError(f"a privacy key comes from get_privacy_key, and is no {type(key).__name__}")
        key_id, secret = self._unwrap(bytes(key), _PRIVATE)
        if key_id != _name_of(secret):
            raise FormatError("the privacy key is damaged")
        self._parameters = self._use_secret(secret)
        self._key, self._key_id = key, key_id

    def get_public_key(self) -> bytes:
        """The key's name and what addition needs. It cannot decrypt; only Paillier's can encrypt."""
        if not self._key_id:
            raise KeyMismatchError("there is no key: call generate_key first")
        return self._prefix(_PUBLIC) + self._key_id + self._parameters

    def set_public_key(self, key: bytes) -> None:
        key_id, parameters = self._unwrap(key, _PUBLIC)
        if key_id != self._key_id:
            self._use_parameters(parameters)
            self._key, self._key_id, self._parameters = None, key_id, parameters

    def encrypt(self, values: ArrayLike, round_index: int) -> Ciphertext:
        """Encrypt a vector of integers from 0 to 2**modulus_bits - 1."""
        vector = _as_vector(values, self._bits)
        round_index = whole("round_index", round_index, 0, MAX_ROUND)
        return self._seal(vector, Span(Stream.UPDATE, round_index, 0, len(vector), self._masking))

    def decrypt(self, ciphertext: Ciphertext) -> Array:
        """The sum of the participants' vectors: int64, or uint64 at a modulus of 64 bits."""
        if not isinstance(ciphertext, Ciphertext):
            raise DataError(f"decrypt takes a Ciphertext, not {type(ciphertext).__name__}")
        header = ciphertext._header
        span = Span(Stream(header.stream), header.round_index, header.start, header.length, Masking(header.masking))
        residues = self._open(ciphertext, span).astype(np.int64, copy=False)
        if self._bits == 64:
            return residues.view(np.uint64)
        residues &= (1 << self._bits) - 1
        return residues

    # The roles' side. Values are residues nearest zero, of the type `signed_lane(modulus_bits)`.

    @classmethod
    def _for_job(cls, client: int, clients: int, modulus_bits: int, options: Mapping[str, Any]) -> "Encrypt":
        return cls(client, modulus_bits)

    @property
    def _piece_width(self) -> int:
        """How many coordinates of a large vector travel together."""
        unit = math.lcm(self._batch, ROW)
        return unit * max(1, int(PIECE_BYTES / (unit * self._value_bytes)))

    def _seal(self, plaintext: Array | Source, span: Span, rows: RowSums | None = None) -> Ciphertext:
        """Encrypt, and fill in `rows` for the plaintext's tag."""
        if isinstance(plaintext, Source):
            body = self._encrypt_floats(plaintext, span, rows or RowSums.blank(None, 0))
        else:
            body = self._encrypt_body(plaintext, span)
            if rows and rows.weights is not None:
                rows.fill(span.spread(plaintext))
        return self._ciphertext(self._header(span, 1 << self._client), body)

    def _open(self, ciphertext: Ciphertext, span: Span, rows: RowSums | None = None) -> Array:
        values = self._decrypt_body(ciphertext._body, span, self._senders_of(ciphertext, span))
        if rows and rows.weights is not None:
            rows.fill(span.spread(values))
        return values

    def _open_into(self, target: Target, ciphertext: Ciphertext, span: Span, rows: RowSums) -> None:
        """For dense spans. A scheme may override this and `_encrypt_floats` to do all in one pass."""
        target.write(self._open(ciphertext, span, rows))

    def _encrypt_floats(self, source: Source, span: Span, rows: RowSums) -> Any:
        rows.fill(integers := source.integers(self._bits))
        return self._encrypt_body(integers, span)

    def _senders_of(self, ciphertext: Ciphertext, span: Span) -> int:
        """The participants of a ciphertext, once it is known to be of this key and span."""
        self.get_privacy_key()
        header = ciphertext._header
        if type(ciphertext) is not self._ciphertext or header.key_id != self._key_id:
            raise KeyMismatchError("the ciphertext was made under another key")
        for name, found, wanted in zip(Header._fields, header, self._header(span, header.senders), strict=True):
            if found != wanted:
                raise DataError(f"the ciphertext and this cipher differ in {name}")
        return header.senders

    def _precompute(self, span: Span, senders: int | None, budget: int) -> None:  # noqa: B027
        """Prepare to open a sum of `senders`, or with None to seal, holding at most `budget` bytes."""

    def _forget(self, round_index: int) -> None:  # noqa: B027
        """Drop what was prepared for this round and earlier ones."""

    def _use_pairwise(self, secrets: Mapping[int, bytes]) -> None:
        raise NotImplementedError

    def _use_parameters(self, parameters: bytes) -> None:  # noqa: B027
        """Adopt the public half of a key."""

    @abstractmethod
    def _new_secret(self) -> bytes: ...

    @abstractmethod
    def _use_secret(self, secret: bytes) -> bytes:
        """Adopt a secret, and return the parameters that its ciphertexts carry."""

    @abstractmethod
    def _encrypt_body(self, values: Array, span: Span) -> Any: ...

    @abstractmethod
    def _decrypt_body(self, body: Any, span: Span, senders: int) -> Array: ...

    def _header(self, span: Span, senders: int) -> Header:
        masking = span.masking if self._masks else Masking.NONE
        where = span.round_index, span.start, span.length
        return Header(self._bits, masking, span.stream, self._key_id, *where, self._parameters, senders)

    def _prefix(self, magic: bytes) -> bytes:
        return magic + bytes([self._ciphertext._scheme_id])

    def _unwrap(self, data: bytes, magic: bytes) -> tuple[bytes, bytes]:
        if not isinstance(data, bytes) or len(data) < 14 or not data.startswith(self._prefix(magic)):
            kind = "privacy" if magic == _PRIVATE else "public"
            raise KeyMismatchError(f"this is not a {kind} key of {type(self).__name__}")
        return data[6:14], data[14:]


def _name_of(secret: bytes) -> bytes:
    return hashlib.sha256(b"flashe/v1/key-id\0" + secret).digest()[:8]


def _as_vector(values: ArrayLike, bits: int) -> Array:
    try:
        vector = np.atleast_1d(values)
        # NumPy makes floats of a list that mixes small integers with those of 64 bits.
        mixed = values if vector.dtype.kind in "fO" and isinstance(values, list | tuple) else ()
        if mixed and all(isinstance(value, int | np.integer) and value >= 0 for value in mixed):
            vector = np.array(mixed, np.uint64)
    except (ValueError, OverflowError) as error:
        raise DataError(f"encrypt takes one vector of integers below 2**{bits}") from error
    if vector.ndim != 1 or not vector.size:
        raise DataError(f"encrypt takes one vector of at least one value, not an array of shape {vector.shape}")
    if vector.dtype.kind not in "iu":
        raise DataError(f"encrypt takes integers, not {vector.dtype}: quantize floats first")
    if int(vector.min()) < 0 or int(vector.max()) >> bits:
        raise DataError(f"encrypt takes integers from 0 to 2**{bits} - 1, and a value is outside that range")
    return np.ascontiguousarray(vector, signed_lane(bits))
