"""Ciphertexts and their wire format, which docs/wire-format.md specifies."""

import struct
import zlib
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from federatedml.errors import DataError, FormatError, KeyMismatchError
from federatedml.kernel._reference import Array
from federatedml.secureprotol.span import MAX_CLIENTS, MAX_LENGTH, Masking, Stream, members

Buffer = bytes | bytearray | memoryview

_MAGIC = b"FLSH"
_VERSION = 1
_FIXED = struct.Struct("<4sBBBBB8sIQQHH")
_MAX_PARAMETERS = 4096
_KINDS: dict[int, type["Ciphertext"]] = {}


class Header(NamedTuple):
    modulus_bits: int
    masking: int
    stream: int
    key_id: bytes
    round_index: int
    start: int
    length: int
    parameters: bytes  # what a scheme's addition needs; never secret
    senders: int  # a bitmap


class Ciphertext(ABC):
    """An encrypted vector, the paper's (c, i, S). Ciphertexts of one round add with `+` and no key.

    The length, round and participants are in the clear. A checksum catches damage but not
    tampering: whoever holds a ciphertext can shift its plaintext. Jobs verify their sums.
    """

    _scheme_id: ClassVar[int]

    def __init_subclass__(cls, scheme_id: int | None = None) -> None:
        if scheme_id is not None:
            cls._scheme_id = scheme_id
            _KINDS[scheme_id] = cls

    def __init__(self, header: Header, body: Any) -> None:
        self._header = header
        self._body = body

    @property
    def round_index(self) -> int:
        return self._header.round_index

    @property
    def participants(self) -> tuple[int, ...]:
        """The clients whose vectors are summed here, in order."""
        return members(self._header.senders)

    def __len__(self) -> int:
        return self._header.length

    def __repr__(self) -> str:
        return f"<Ciphertext of {len(self)} values, round {self.round_index}, clients {list(self.participants)}>"

    def __add__(self, other: "Ciphertext") -> "Ciphertext":
        if not isinstance(other, Ciphertext):
            return NotImplemented
        mine, theirs = self._header, other._header
        if type(self) is not type(other) or mine.key_id != theirs.key_id:
            raise KeyMismatchError("these ciphertexts were made under different keys")
        for name, left, right in zip(Header._fields[:-1], mine, theirs, strict=False):
            if left != right:
                raise DataError(f"these ciphertexts do not add: they differ in {name}")
        if twice := mine.senders & theirs.senders:
            raise DataError(f"both ciphertexts already hold client {members(twice)[0]}")
        return type(self)(mine._replace(senders=mine.senders | theirs.senders), self._add(other._body))

    def __radd__(self, other: int) -> "Ciphertext":
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def to_bytes(self) -> bytes:
        parts, checksum = self._parts(), 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        return b"".join([*parts, checksum.to_bytes(4, "little")])

    @staticmethod
    def from_bytes(data: Buffer) -> "Ciphertext":
        if not isinstance(data, Buffer):
            raise FormatError(f"a ciphertext is read from bytes, not from {type(data).__name__}")
        view = memoryview(bytes(data))
        kind, header, body = _split(view[:-4])
        if zlib.crc32(view[:-4]) != int.from_bytes(view[-4:], "little"):
            raise FormatError("the ciphertext is damaged: its checksum does not match")
        return kind(header, kind._load(header, body))

    @staticmethod
    def _parse(data: memoryview) -> "Ciphertext":
        """Read what `_parts` wrote. Messages carry that form, with a tag in place of the checksum."""
        kind, header, body = _split(data)
        return kind(header, kind._load(header, body))

    def _parts(self) -> list[Buffer]:
        header = self._header
        senders = header.senders.to_bytes((header.senders.bit_length() + 7) // 8, "little")
        fixed = _FIXED.pack(_MAGIC, _VERSION, self._scheme_id, *header[:7], len(senders), len(header.parameters))
        return [fixed, senders, header.parameters, *self._dump()]

    def _widened(self, places: Array, length: int) -> "Ciphertext":
        """These values at `places` in a longer vector, so that sparse uploads line up."""
        return type(self)(self._header._replace(length=length), self._widen(places, length))

    @classmethod
    @abstractmethod
    def _load(cls, header: Header, data: memoryview) -> Any:
        """Parse a body, checking its size against the header before allocating."""

    @abstractmethod
    def _dump(self) -> list[Buffer]: ...

    @abstractmethod
    def _add(self, body: Any) -> Any: ...

    @abstractmethod
    def _widen(self, places: Array, length: int) -> Any: ...


def expect_size(data: memoryview, size: int) -> None:
    if len(data) != size:
        raise FormatError(f"the ciphertext's header calls for a body of {size} bytes, but it has {len(data)}")


def _split(data: memoryview) -> tuple[type[Ciphertext], Header, memoryview]:
    if len(data) < _FIXED.size or data[:4] != _MAGIC:
        raise FormatError("these bytes are not a ciphertext")
    _, version, scheme, bits, masking, stream, key_id, round_index, start, length, bitmap_size, parameters_size = (
        _FIXED.unpack_from(data)
    )
    if version != _VERSION:
        raise FormatError(f"the ciphertext has format version {version}: upgrade fate-flashe to read it")
    bitmap_end = _FIXED.size + bitmap_size
    body_start = bitmap_end + parameters_size
    for field, valid in (
        ("scheme", scheme in _KINDS),
        ("modulus", 2 <= bits <= 64),
        ("masking", masking < len(Masking)),
        ("stream", stream < len(Stream)),
        ("length", start + length <= MAX_LENGTH and start % 8 == 0),
        ("parameters", parameters_size <= _MAX_PARAMETERS and body_start <= len(data)),
        ("participants", 0 < bitmap_size <= MAX_CLIENTS // 8 and any(data[bitmap_end - 1 : bitmap_end])),
    ):
        if not valid:
            raise FormatError(f"the ciphertext is damaged: bad {field} in its header")
    senders = int.from_bytes(data[_FIXED.size : bitmap_end], "little")
    parameters = bytes(data[bitmap_end:body_start])
    header = Header(bits, masking, stream, key_id, round_index, start, length, parameters, senders)
    return _KINDS[scheme], header, data[body_start:]
