"""Ciphertexts and their wire format, which docs/wire-format.md specifies."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

from federatedml.buffers import Buffer
from federatedml.errors import DataError, FormatError, KeyMismatchError
from federatedml.kernel import Array, crc32
from federatedml.secureprotol.span import MAX_CLIENTS, MAX_LENGTH, Masking, Stream, members, purpose

_MAGIC = b"FLSH"
_VERSION = 1
_FIXED = struct.Struct("<4sBBBBB8sIQQHH")
_MAX_PARAMETERS = 4096
_MASKINGS, _STREAMS = len(Masking), len(Stream)
_KINDS: dict[int, type["Sealed"]] = {}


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


class SignedKeys(NamedTuple):
    """Keys of 32 bytes each, for masks that come on top of a scheme's own."""

    plus: bytes = b""
    minus: bytes = b""

    def __repr__(self) -> str:
        return "<SignedKeys>"


class Sealed(ABC):
    """One span of an encrypted vector. A scheme says how its body is read, written and added without a key."""

    scheme_id: ClassVar[int]

    def __init_subclass__(cls, scheme_id: int | None = None) -> None:
        if scheme_id is not None:
            cls.scheme_id = scheme_id
            _KINDS[scheme_id] = cls

    def __init__(self, header: Header, body: Any) -> None:
        self.header = header
        self.body = body

    @property
    def round_index(self) -> int:
        return self.header.round_index

    @property
    def participants(self) -> tuple[int, ...]:
        return members(self.header.senders)

    def __len__(self) -> int:
        return self.header.length

    def __add__(self, other: "Sealed") -> "Sealed":
        mine, theirs = self.header, other.header
        if type(self) is not type(other) or mine.key_id != theirs.key_id:
            raise KeyMismatchError("these ciphertexts were made under different keys")
        for name, left, right in zip(Header._fields[:-1], mine, theirs, strict=False):
            if left != right:
                raise DataError(f"these ciphertexts do not add: they differ in {name}")
        if twice := mine.senders & theirs.senders:
            raise DataError(f"both ciphertexts already hold client {members(twice)[0]}")
        return type(self)(mine._replace(senders=mine.senders | theirs.senders), self.add_body(other.body))

    def to_bytes(self) -> bytes:
        parts = self.parts()
        return b"".join([*parts, checksum(parts)])

    @staticmethod
    def from_bytes(data: Buffer) -> "Sealed":
        view = memoryview(bytes(data))
        kind, header, body = _split(view[:-4])
        if checksum([view[:-4]]) != view[-4:]:
            raise FormatError("the ciphertext is damaged: its checksum does not match")
        return kind(header, kind.load_body(header, body))

    @staticmethod
    def parse(data: memoryview) -> "Sealed":
        """Read what `parts` wrote. Messages carry that form, with a tag in place of the checksum."""
        kind, header, body = _split(data)
        return kind(header, kind.load_body(header, body))

    def parts(self) -> list[Buffer]:
        header = self.header
        senders = header.senders.to_bytes((header.senders.bit_length() + 7) // 8, "little")
        fixed = _FIXED.pack(_MAGIC, _VERSION, self.scheme_id, *header[:7], len(senders), len(header.parameters))
        return [fixed, senders, header.parameters, *self.dump_body()]

    def widened(self, places: Array, length: int) -> "Sealed":
        """These values at `places` in a longer vector, so that sparse uploads line up."""
        return type(self)(self.header._replace(length=length), self.widen_body(places, length))

    def masked(self, keys: SignedKeys) -> "Sealed":
        """With further masks on a dense span. Only a scheme that `has_masks` takes them."""
        raise NotImplementedError

    @classmethod
    @abstractmethod
    def load_body(cls, header: Header, data: memoryview) -> Any:
        """Parse a body, checking its size against the header before allocating."""

    @abstractmethod
    def dump_body(self) -> list[Buffer]: ...

    @abstractmethod
    def add_body(self, body: Any) -> Any: ...

    @abstractmethod
    def widen_body(self, places: Array, length: int) -> Any: ...


def checksum(parts: Iterable[Buffer]) -> bytes:
    crc = 0
    for part in parts:
        crc = crc32(part, crc)
    return crc.to_bytes(4, "little")


def expect_size(data: memoryview, size: int) -> None:
    if len(data) != size:
        raise FormatError(f"the ciphertext's header calls for a body of {size} bytes, but it has {len(data)}")


def _split(data: memoryview) -> tuple[type[Sealed], Header, memoryview]:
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
        ("masking", masking < _MASKINGS),
        ("stream", purpose(stream) < _STREAMS),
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
