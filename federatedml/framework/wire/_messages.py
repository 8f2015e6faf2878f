"""Every message of the protocol, and its bytes. docs/wire-format.md specifies them."""

import dataclasses
import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, get_args

from federatedml.buffers import Buffer, joined
from federatedml.errors import FormatError
from federatedml.secureprotol.schemes import Sealed, checksum
from federatedml.secureprotol.span import MAX_CLIENTS

MAX_MESSAGE_BYTES = 2**30
MAX_TEXT_BYTES = 2**24
_MAGIC, _VERSION = b"FLMS", 4
PREAMBLE = _MAGIC + bytes([_VERSION])
_CHECKED = 0x80  # in the byte of its kind, if a message ends with a CRC-32

Blobs = tuple[Buffer, ...]
_Client = int | None


@dataclass(frozen=True)
class Hello:
    """A client's terms, and its public key for this run. An identity signs those, and `pins_keys`."""

    terms: str
    public_key: Buffer
    signature: Buffer
    validate_every: int  # rounds; 0 if it has no validation set
    pins_keys: int  # 1 if it checks the others' keys against pinned identities


@dataclass(frozen=True)
class Roster:
    """Every client's public key for this run, and which of them makes the shared key."""

    leader: int
    public_keys: Blobs
    signatures: Blobs
    validate_every: int  # the least that any client asked for
    pins_keys: Buffer  # a byte for each client, as in its `Hello`


@dataclass(frozen=True)
class Keys:
    """Secrets that one client has sealed to others, or that others have sealed to one."""

    sealed: Blobs


@dataclass(frozen=True)
class Snapshot:
    """Announces the model as it stood after a round, in `Weights` that only clients can read."""

    round_index: int
    donor: int
    pieces: int


@dataclass(frozen=True)
class Weights:
    """Part of a model, under a key that only clients have."""

    locked: Buffer


@dataclass(frozen=True)
class Contribution:
    """A client's part in a sum: its statistics. It announces the `Piece`s of a long vector, if one goes with it."""

    ciphertext: Sealed
    tag: int
    pieces: int
    exact: Buffer  # how many values the last of them hold in each of the exact codes, as 8-byte numbers
    positions: Buffer


@dataclass(frozen=True)
class Total:
    """The sum of the contributions. In a sparse round it has every sender's positions, and the masking."""

    ciphertext: Sealed
    tag: int
    masking: int
    positions: Blobs
    donor: _Client  # the client that is asked for a snapshot


@dataclass(frozen=True)
class Piece:
    """Part of an update, or of the sum of the updates."""

    ciphertext: Sealed
    tag: int


@dataclass(frozen=True)
class Ready:
    """Where dropouts are allowed, a client has trained and is ready for the round."""

    round_index: int


@dataclass(frozen=True)
class Participants:
    """The clients that the round's sums are over. A second one starts the round again, among fewer."""

    clients: Buffer  # as 8-byte numbers


@dataclass(frozen=True)
class Unmask:
    """The arbiter has every upload, and asks for the seeds of the clients' self-masks."""


@dataclass(frozen=True)
class Seed:
    """What takes a client's self-mask off the sum."""

    round_index: int
    seed: Buffer


@dataclass(frozen=True)
class GiveUp:
    """A participant has dropped out, so the round or the validation that is under way changes nothing."""

    donor: _Client


@dataclass(frozen=True)
class Done:
    """The clients have agreed to stop before the last round."""


@dataclass(frozen=True)
class End:
    """The answer to `Done`."""

    donor: _Client


class Wish(enum.IntEnum):
    IF_ANOTHER_MUST = 0
    MUST_RESUME = 1
    IF_ALL_CAN = 2


@dataclass(frozen=True)
class Held:
    """Comes before `Hello` from a client with checkpoints. The arbiter answers with the one to resume at, or none."""

    counts: Buffer  # of epochs or steps, as 8-byte numbers
    wish: int  # a `Wish`
    setup_timeout: int  # which the arbiter otherwise learns from the terms


@dataclass(frozen=True)
class Call:
    """A program asks for a sum. This says which one, and holds none of its values."""

    number: int  # from 1, through all of the program's aggregators
    prefix: str  # of the aggregator
    context: str  # the name of FATE's context
    terms: str  # with the arrays' shapes and types as its tensors
    is_weighted: int


@dataclass(frozen=True)
class Endorsement:
    """A client's signature of the receipt, under a key that only clients have. Empty if it has no identity."""

    locked: Buffer


@dataclass(frozen=True)
class Endorsements:
    """One for each client, and empty for those that sent none in time."""

    locked: Blobs


@dataclass(frozen=True)
class Abort:
    """A party has stopped. It may come in any phase."""

    reason: str


@dataclass(frozen=True)
class Bye:
    """A client has read the last sum."""


Message = (
    Hello | Roster | Keys | Snapshot | Weights | Contribution | Total | Piece | Abort | Bye | Held
    | Ready | Participants | Unmask | Seed | GiveUp | Done | End | Call | Endorsement | Endorsements
)  # fmt: skip
_KINDS: dict[int, type] = {
    0: Hello, 1: Roster, 2: Keys, 3: Snapshot, 4: Weights, 5: Contribution, 6: Total, 7: Piece, 8: Abort, 9: Bye,
    10: Held, 11: Ready, 12: Participants, 13: Unmask, 14: Seed, 15: GiveUp, 16: Done, 17: End, 18: Call,
    19: Endorsement, 20: Endorsements,
}  # fmt: skip
_IDS = {kind: number for number, kind in _KINDS.items()}
_FIELDS = {kind: [(field.name, field.type) for field in dataclasses.fields(kind)] for kind in get_args(Message)}


def encode(message: Message, checked: bool = False) -> Buffer:
    parts: list[Buffer] = [PREAMBLE, bytes([_IDS[type(message)] | (_CHECKED if checked else 0)])]
    for name, field_type in _FIELDS[type(message)]:
        value = getattr(message, name)
        if field_type is int:
            parts.append(value.to_bytes(8, "little"))
        elif field_type is Sealed:
            parts += _sized(value.parts())
        elif field_type is _Client:
            parts.append((0 if value is None else value + 1).to_bytes(8, "little"))
        elif field_type is Blobs:
            parts.append(len(value).to_bytes(8, "little"))
            for blob in value:
                parts += _sized([blob])
        else:
            parts += _sized([value.encode() if field_type is str else value])
    if checked:
        parts.append(checksum(parts))
    return joined(parts)


def decode(data: Buffer) -> Message:
    """Blobs and ciphertexts are views of `data`, so a false size allocates nothing."""
    require_preamble(data, 6)
    body = memoryview(data)
    if data[5] & _CHECKED:
        body = body[:-4]
        if checksum([body]) != data[-4:]:
            raise FormatError("the message is damaged: its checksum does not match")
    if (number := data[5] & ~_CHECKED) not in _KINDS:
        raise FormatError("the message is of no known kind")
    kind: Any = _KINDS[number]
    reader = _Reader(body[6:])
    message: Message = kind(*[reader.read(field_type) for _, field_type in _FIELDS[kind]])
    if len(reader.rest):
        raise FormatError("the message is longer than its fields")
    return message


def require_preamble(data: Buffer, size: int) -> None:
    """Messages and frames begin alike in every version, so that any two versions can tell that they differ."""
    if data[:4] == _MAGIC and len(data) > 4 and data[4] != _VERSION:
        raise FormatError(
            f"the message is of protocol version {data[4]}, and this party has {_VERSION}: "
            "install one release of fate-flashe everywhere"
        )
    if len(data) < size or data[:5] != PREAMBLE:
        raise FormatError("these bytes are not a message")


def as_numbers(numbers: Iterable[int]) -> bytes:
    return b"".join([number.to_bytes(8, "little") for number in numbers])


def numbers_in(data: Buffer) -> list[int]:
    return [int.from_bytes(data[at : at + 8], "little") for at in range(0, len(data), 8)]


def _sized(parts: list[Buffer]) -> list[Buffer]:
    return [sum(map(len, parts)).to_bytes(8, "little"), *parts]


class _Reader:
    def __init__(self, data: memoryview) -> None:
        self.rest = data

    def read(self, field_type: Any) -> Any:
        if field_type is int:
            return self._number()
        if field_type is Sealed:
            return Sealed.parse(self._take(self._number()))
        if field_type is _Client:
            number = self._number()
            return number - 1 if number else None
        if field_type is Blobs:
            return tuple(self._take(self._number()) for _ in range(self._number(MAX_CLIENTS)))
        if field_type is str:
            return str(self._take(self._number(MAX_TEXT_BYTES)), "utf-8", "replace")
        return self._take(self._number())

    def _number(self, limit: int = 2**64) -> int:
        number = int.from_bytes(self._take(8), "little")
        if number > limit:
            raise FormatError(f"a field of the message claims a size of {number}, and the limit is {limit}")
        return number

    def _take(self, size: int) -> memoryview:
        if size > len(self.rest):
            raise FormatError("the message is cut short")
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken
