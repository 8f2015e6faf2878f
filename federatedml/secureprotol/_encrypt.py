"""The small interface that users call, around a scheme."""

import numpy as np
from numpy.typing import ArrayLike

from federatedml.buffers import Buffer
from federatedml.checks import whole
from federatedml.errors import DataError, FormatError
from federatedml.kernel import Array, loops, signed_lane
from federatedml.secureprotol.schemes import PrivacyKey, Scheme, Sealed
from federatedml.secureprotol.span import MAX_ROUND, Masking, Span, Stream


class Ciphertext:
    """An encrypted vector, which the paper writes as (c, i, S). You get one from `encrypt` or from `from_bytes`.

    Ciphertexts of one round add with `+` or `sum`, and that needs no key. The length, the round and the participants
    are not hidden. A checksum catches damage, but not tampering: whoever holds a ciphertext can shift its plaintext.
    Jobs verify their sums, and this class does not.

    Raises:
        KeyMismatchError: You add ciphertexts that were made under different keys.
        DataError: You add ciphertexts that differ in round or length, or that both hold one client.

    Example:
        >>> cipher = FlasheEncrypt(client=3)
        >>> cipher.generate_key()
        >>> data = cipher.encrypt([5, 6], round_index=1).to_bytes()
        >>> Ciphertext.from_bytes(data)
        <Ciphertext of 2 values, round 1, clients [3]>
    """

    def __init__(self, sealed: Sealed) -> None:
        self._sealed = sealed

    @property
    def round_index(self) -> int:
        """The round in which it was encrypted."""
        return self._sealed.round_index

    @property
    def participants(self) -> tuple[int, ...]:
        """The clients whose vectors are summed here, in order."""
        return self._sealed.participants

    def __len__(self) -> int:
        return len(self._sealed)

    def __repr__(self) -> str:
        return f"<Ciphertext of {len(self)} values, round {self.round_index}, clients {list(self.participants)}>"

    def __add__(self, other: "Ciphertext") -> "Ciphertext":
        return Ciphertext(self._sealed + other._sealed) if isinstance(other, Ciphertext) else NotImplemented

    def __radd__(self, other: int) -> "Ciphertext":
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def to_bytes(self) -> bytes:
        """Returns bytes that you can send or store. Every later release can read them."""
        return self._sealed.to_bytes()

    @staticmethod
    def from_bytes(data: Buffer) -> "Ciphertext":
        """Reads what `to_bytes` wrote. It is safe to call on bytes from another party.

        Args:
            data: The bytes.

        Raises:
            FormatError: The bytes are damaged, or are no ciphertext.
        """
        if not isinstance(data, Buffer):
            raise FormatError(f"a ciphertext is read from bytes, not from {type(data).__name__}")
        return Ciphertext(Sealed.from_bytes(data))


class Encrypt:
    """The interface that the four ciphers share. Make one of its subclasses, such as `FlasheEncrypt`.

    A cipher encrypts vectors of integers so that their ciphertexts add, modulo `2**modulus_bits`. It hides the values
    from whoever lacks the privacy key. All clients share that key, so a cipher alone hides nothing from a client
    that gets hold of another client's ciphertext.

    Example:
        >>> def round_trip(cipher: Encrypt) -> list[int]:
        ...     cipher.generate_key()
        ...     return cipher.decrypt(cipher.encrypt([1, 2], round_index=1)).tolist()
        >>> round_trip(FlasheEncrypt())
        [1, 2]
    """

    def __init__(self, scheme: Scheme, masking: Masking = Masking.NONE) -> None:
        self._scheme, self._masking = scheme, masking

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of client {self._scheme.client}, modulo 2**{self._scheme.bits}>"

    def generate_key(self) -> None:
        """Makes a new key from the operating system's randomness, and uses it from now on."""
        self._scheme.generate_key()

    def get_privacy_key(self) -> PrivacyKey:
        """Returns the secret that every client needs, and that the arbiter must never get.

        Raises:
            KeyMismatchError: This cipher has no privacy key.
        """
        return self._scheme.get_privacy_key()

    def set_privacy_key(self, key: PrivacyKey) -> None:
        """Uses another client's key from now on.

        Args:
            key: What that client's `get_privacy_key` returned.

        Raises:
            KeyMismatchError: The key is of another scheme.
            FormatError: The key is damaged.
        """
        self._scheme.set_privacy_key(key)

    def get_public_key(self) -> bytes:
        """Returns the key's name, and what addition needs. It cannot decrypt, and only Paillier's can encrypt.

        Raises:
            KeyMismatchError: This cipher has no key.
        """
        return self._scheme.get_public_key()

    def set_public_key(self, key: bytes) -> None:
        """Uses a public key from now on. A privacy key that does not belong to it is forgotten.

        Args:
            key: What `get_public_key` returned.

        Raises:
            KeyMismatchError: The key is of another scheme.
        """
        self._scheme.set_public_key(key)

    def encrypt(self, values: ArrayLike, round_index: int) -> Ciphertext:
        """Returns the `Ciphertext` of a vector.

        Args:
            values: One or more integers, each from 0 to `2**modulus_bits - 1`.
            round_index: A number from 0 to `2**32 - 1`. Only ciphertexts of one round add.

        Raises:
            DataError: The values are not such integers.
            KeyMismatchError: This cipher has no key.
            MaskReuseError: Under FLASHE, this client has already encrypted in that round.
        """
        vector = _as_vector(values, self._scheme.bits)
        round_index = whole("round_index", round_index, 0, MAX_ROUND)
        return Ciphertext(self._scheme.seal(vector, Span(Stream.UPDATE, round_index, 0, len(vector), self._masking)))

    def decrypt(self, ciphertext: Ciphertext) -> Array:
        """Returns the sum of the participants' vectors, as int64, or as uint64 if the modulus has 64 bits.

        Args:
            ciphertext: One client's ciphertext, or a sum of several.

        Raises:
            KeyMismatchError: The ciphertext was made under another key.
            DataError: The ciphertext was made under other settings.
        """
        if not isinstance(ciphertext, Ciphertext):
            raise DataError(f"decrypt takes a Ciphertext, not {type(ciphertext).__name__}")
        sealed = ciphertext._sealed  # noqa: SLF001 - a plain name would add to what users may rely on
        header = sealed.header
        span = Span(header.stream, header.round_index, header.start, header.length, Masking(header.masking))
        return self._scheme.open_wide(sealed, span).view(np.uint64 if self._scheme.bits == 64 else np.int64)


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
    if vector.itemsize == 8 and bits <= 32 and vector.dtype.isnative:  # the usual case, in one pass
        narrowed, seen = np.empty(len(vector), np.int32), np.empty(1, vector.dtype)
        loops().narrow(np.ascontiguousarray(vector), seen, narrowed)
    else:
        narrowed, seen = np.ascontiguousarray(vector, signed_lane(bits)), np.bitwise_or.reduce(vector, keepdims=True)
    if int(seen[0]) >> bits:  # a negative number has all high bits
        raise DataError(f"encrypt takes integers from 0 to 2**{bits} - 1, and a value is outside that range")
    return narrowed
