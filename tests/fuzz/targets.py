"""Every parser of a peer's bytes, with valid inputs to start from. Only our own errors may escape."""

import functools
import struct
import zlib
from contextlib import suppress

import numpy as np

from federatedml import FormatError
from federatedml.encoding import decode_positions, encode_positions
from federatedml.framework.job import Plan, Settings, Terms
from federatedml.framework.wire import _messages as m
from federatedml.framework.wire._frames import Frame
from federatedml.kernel import Places
from federatedml.secureprotol import Ciphertext, CKKSEncrypt, FlasheEncrypt, FVEncrypt, PaillierEncrypt, PrivacyKey
from federatedml.secureprotol.schemes import Sealed
from federatedml.secureprotol.schemes._scheme import _name_of
from federatedml.secureprotol.transport import PUBLIC_KEY_BYTES, RunKey, lock, unlock
from tests.framework.memory import TENSORS, parties

KINDS = {1: FlasheEncrypt, 2: PaillierEncrypt, 3: FVEncrypt, 4: CKKSEncrypt}
RUN_KEY = RunKey()


@functools.cache
def keyed(scheme_id):
    """A cipher, and another client's upload under its key."""
    cipher = KINDS[scheme_id](1, 20)
    cipher.generate_key()
    other = KINDS[scheme_id](0, 20)
    other.set_privacy_key(cipher.get_privacy_key())
    return cipher, cipher.encrypt(np.arange(9), 1), other.encrypt(np.arange(9), 1)


def messages(data):
    with suppress(FormatError):
        Frame.from_bytes(data)
    if isinstance(message := m.decode(data), m.Hello):
        Plan(Terms.from_json(message.terms), parties(3))
    m.encode(message)


def message_seeds():
    upload = Sealed.from_bytes(keyed(1)[1].to_bytes())
    settings = [
        Settings(),
        Settings.parse("fv", {"batch": False, "top_percent": 5, "warmup": [50], "ring_degree": 4096}),
    ]
    hellos = [m.Hello(Terms(each, 3, TENSORS).to_json(), bytes(32), b"", 1, 0) for each in settings]
    others = [
        m.Roster(0, (b"a", b"b"), (b"", b""), 0, b"\1\0"),
        m.Done(),
        m.End(1),
        m.Keys((b"k",)),
        m.Snapshot(1, 2, 3),
        m.Weights(b"w"),
        m.Bye(),
        m.Call(1, "prefix", "default.0", "[]", 1),
        m.Ready(1),
        m.Participants(bytes(16)),
        m.Unmask(),
        m.Seed(1, bytes(32)),
        m.GiveUp(None),
        m.Held(bytes(8), 1, 600),
    ]
    sums = [
        m.Contribution(upload, 1, 2, bytes(24), b"p"),
        m.Total(upload, 1, 2, (b"p",), None),
        m.Piece(upload, 1),
        m.Abort("why"),
    ]
    return [*map(m.encode, hellos + others + sums), m.encode(sums[0], checked=True)]


def ciphertexts(data):
    """The checksum is put right, so that damage reaches the libraries."""
    ciphertext = Ciphertext.from_bytes(data + struct.pack("<I", zlib.crc32(data)))
    repr(ciphertext)
    if data[5] in KINDS:
        cipher, _, other = keyed(data[5])
        cipher.decrypt(ciphertext)
        cipher.decrypt(Ciphertext.from_bytes((ciphertext + other).to_bytes()))


def ciphertext_seeds():
    return [keyed(scheme_id)[1].to_bytes()[:-4] for scheme_id in KINDS]


def positions(data):
    found = decode_positions(data, 5000)
    assert len(found) == len(found.indices())


def position_seeds():
    return [encode_positions(Places.flagged(np.random.default_rng(0).random(5000) < p)) for p in (0, 0.001, 0.1, 0.9)]


def keys(data):
    """The first byte picks the parser. A privacy key's name is put right."""
    choice, data = data[:1], data[1:]
    kind = KINDS.get(data[5] if len(data) > 5 else 1, FlasheEncrypt)
    if choice == b"s":
        RUN_KEY.unseal(data[PUBLIC_KEY_BYTES:], data[:PUBLIC_KEY_BYTES], b"")
    elif choice == b"w":
        unlock(bytes(32), 0, data)
    elif choice == b"p":
        kind(0, 20).set_public_key(data)
    else:
        kind(0, 20).set_privacy_key(PrivacyKey(data[:6] + _name_of(data[14:]) + data[14:]))


def key_seeds():
    ciphers = [keyed(scheme_id)[0] for scheme_id in KINDS]
    wrapped = [
        b"s" + RUN_KEY.public + RUN_KEY.seal(b"secret", RUN_KEY.public, b""),
        b"w" + b"".join(lock(bytes(32), 0, b"w")),
    ]
    return wrapped + [b"p" + c.get_public_key() for c in ciphers] + [b"k" + bytes(c.get_privacy_key()) for c in ciphers]


TARGETS = {
    "messages": (messages, message_seeds),
    "ciphertexts": (ciphertexts, ciphertext_seeds),
    "positions": (positions, position_seeds),
    "keys": (keys, key_seeds),
}
