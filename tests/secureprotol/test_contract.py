"""What every scheme and back end must do."""

import functools
import sys
import zlib

import numpy as np
import pytest

from federatedml import ConfigError, DataError, FlasheError, FormatError, KeyMismatchError
from federatedml.secureprotol import Ciphertext, CKKSEncrypt, FlasheEncrypt, FVEncrypt, PaillierEncrypt, PrivacyKey
from federatedml.secureprotol.schemes import Sealed

pytestmark = pytest.mark.filterwarnings("error")

MAKERS = {
    "flashe": lambda client, bits, clients: FlasheEncrypt(client, bits),
    "flashe-single": lambda client, bits, clients: FlasheEncrypt(client, bits, masking="single"),
    "paillier": PaillierEncrypt,
    "fv": FVEncrypt,
    "fv-paper": functools.partial(FVEncrypt, preset="paper"),
    "fv-pyfhel": functools.partial(FVEncrypt, backend="pyfhel"),
    "fv-pyfhel-paper": functools.partial(FVEncrypt, backend="pyfhel", preset="paper"),
    "ckks": CKKSEncrypt,
    "ckks-paper": functools.partial(CKKSEncrypt, preset="paper"),
}
UNBATCHED = {
    f"{name}-unbatched": functools.partial(MAKERS[name], batch=False)
    for name in ("paillier", "fv", "fv-pyfhel", "ckks")
}


def cases(makers):
    return [
        pytest.param(make, id=name, marks=[pytest.mark.extras] * ("pyfhel" in name)) for name, make in makers.items()
    ]


every_scheme = pytest.mark.parametrize("make", cases(MAKERS | UNBATCHED))


def team(make, clients, bits=20, members=None):
    ciphers = [make(client, bits, clients) for client in members or range(clients)]
    ciphers[0].generate_key()
    for cipher in ciphers[1:]:
        cipher.set_privacy_key(PrivacyKey(bytes(ciphers[0].get_privacy_key())))
    return ciphers


def through_the_wire(ciphertext):
    return Ciphertext.from_bytes(ciphertext.to_bytes())


@every_scheme
@pytest.mark.parametrize("clients", [2, 10, pytest.param(100, marks=pytest.mark.extras)])
def test_sums_are_exact_at_the_extremes(make, clients):
    bits = 16 + (clients - 1).bit_length()
    ciphers = team(make, clients, bits)
    top = 2 ** (bits - 1) - 1  # what fills a slot most
    extremes = np.array([2**bits - 1, 0, 2**16 - 1, top + 1, top])
    values = np.concatenate([extremes, np.full(2 * ciphers[0]._scheme.batch - 2, top)])
    total = through_the_wire(sum(through_the_wire(cipher.encrypt(values, 1)) for cipher in ciphers))
    assert (ciphers[-1].decrypt(total) == values * clients % 2**bits).all()


@every_scheme
def test_any_subset_decrypts(make):
    ciphers = team(make, 5)
    values = np.random.default_rng(0).integers(0, 2**20, (5, 3))
    uploads = [cipher.encrypt(row, 4) for cipher, row in zip(ciphers, values, strict=True)]
    for subset in ([0], [4], [0, 2, 4], [1, 2], [3, 1, 0]):
        total = sum(uploads[client] for client in subset)
        assert (total.participants, total.round_index, len(total)) == (tuple(sorted(subset)), 4, 3)
        assert (ciphers[2].decrypt(total) == values[subset].sum(axis=0) % 2**20).all()


def check_length(make, length):
    alice, bob = team(make, 2)
    x, y = np.random.default_rng(length).integers(0, 2**20, (2, length))
    assert (bob.decrypt(through_the_wire(alice.encrypt(x, 1) + bob.encrypt(y, 1))) == (x + y) % 2**20).all()


@pytest.mark.parametrize("make", cases(MAKERS))
@pytest.mark.parametrize("length", [1, 4095, 4096, 4097, 51_200])
def test_awkward_lengths(make, length, capfd):
    check_length(make, length)
    assert capfd.readouterr() == ("", "")


@pytest.mark.extras
@pytest.mark.parametrize("make", cases(UNBATCHED))
@pytest.mark.parametrize("length", [1, 4097])
def test_awkward_lengths_unbatched(make, length, capfd):
    check_length(make, length)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("make", cases({name: make for name, make in MAKERS.items() if "paper" not in name}))
@pytest.mark.parametrize("bits", [2, 9, 32, 40])
def test_other_widths(make, bits):
    ciphers = team(make, 4, bits)
    values = np.random.default_rng(bits).integers(0, 2**bits, (4, 1024))
    values[:, :512] = 2 ** (bits - 1) - 1
    total = sum(cipher.encrypt(row, 1) for cipher, row in zip(ciphers, values, strict=True))
    assert (ciphers[0].decrypt(total) == values.sum(axis=0) % 2**bits).all()


@every_scheme
def test_numpy_scalars_are_integers(make):
    [cipher] = team(make, 2, members=[0])
    assert cipher.decrypt(cipher.encrypt(np.int64(7), np.int32(1))).tolist() == [7]
    assert cipher.decrypt(cipher.encrypt([np.uint8(7), np.int64(8)], 2)).tolist() == [7, 8]


@every_scheme
def test_a_wrong_key_round_or_client_is_refused(make):
    (alice, bob), (_, stranger) = team(make, 2), team(make, 2)
    upload = alice.encrypt([1, 2], 1)
    with pytest.raises(KeyMismatchError):
        stranger.decrypt(upload)
    with pytest.raises(KeyMismatchError):
        upload + stranger.encrypt([1, 2], 1)
    with pytest.raises(DataError, match="round_index"):
        upload + bob.encrypt([1, 2], 2)
    with pytest.raises(DataError, match="length"):
        upload + bob.encrypt([1], 1)
    with pytest.raises(DataError, match="client 0"):
        upload + upload


@every_scheme
def test_damaged_bytes_are_refused(make):
    [cipher] = team(make, 2, members=[0])
    wire = cipher.encrypt([1, 2], 1).to_bytes()
    for at in [*range(48), *np.random.default_rng(0).integers(0, len(wire), 20)]:
        flipped = bytearray(wire)
        flipped[at] ^= 4
        for damaged in (flipped, wire[:at], wire + wire[: at + 1]):
            with pytest.raises(FormatError):
                Ciphertext.from_bytes(damaged)
    cut = wire[:-9]
    with pytest.raises(FormatError):
        Ciphertext.from_bytes(cut + zlib.crc32(cut).to_bytes(4, "little"))


@every_scheme
def test_the_arbiter_adds_and_prints_but_cannot_decrypt(make):
    alice, bob = team(make, 2)
    arbiter = make(0, 20, 2)
    arbiter.set_public_key(alice.get_public_key())
    total = through_the_wire(alice.encrypt([1, 2], 1)) + through_the_wire(bob.encrypt([3, 4], 1))
    assert repr(total) == "<Ciphertext of 2 values, round 1, clients [0, 1]>"
    for attempt in (lambda: arbiter.decrypt(total), arbiter.get_privacy_key):
        with pytest.raises(KeyMismatchError):
            attempt()
    with pytest.raises(FlasheError):
        arbiter.set_privacy_key(PrivacyKey(alice.get_public_key()))

    seen, secret = alice.get_public_key() + total.to_bytes(), bytes(alice.get_privacy_key())
    secret = secret[14:].split(b"}\n")[-1]  # less the key's name and the ring's parameters
    windows = [secret[at : at + 24] for at in range(0, len(secret) - 23, max(8, len(secret) // 50))]
    assert not any(window in seen for window in windows[1:] if len(set(window)) > 16)
    assert secret[-24:].hex() not in repr(alice) + repr(alice.get_privacy_key())


@pytest.mark.parametrize("make", cases({name: MAKERS[name] for name in ("fv", "ckks", "fv-pyfhel")}))
def test_the_library_itself_cannot_decrypt_with_the_arbiters_context(make):
    [cipher] = team(make, 2, members=[0])
    upload = Sealed.from_bytes(cipher.encrypt([1], 1).to_bytes())
    arbiters = type(upload).adder(upload.header.parameters)
    with pytest.raises((ValueError, RuntimeError), match=r"(?i)secret|missing .* key"):
        arbiters.decrypt(upload.body[0])


def test_paillier_encrypts_under_the_public_key_alone_and_never_twice_alike():
    [holder], sender = team(PaillierEncrypt, 10, members=[0]), PaillierEncrypt(1)
    sender.set_public_key(holder.get_public_key())
    assert holder.decrypt(sender.encrypt([5], 1) + holder.encrypt([6], 1)).tolist() == [11]
    assert holder.encrypt([6], 1).to_bytes() != holder.encrypt([6], 1).to_bytes()


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (PaillierEncrypt, 96.51 * 2**10),
        (FVEncrypt, 1.00 * 2**20 / 2),
        (CKKSEncrypt, 1.65 * 2**20 / 2),
        pytest.param(MAKERS["fv-pyfhel"], 1.00 * 2**20 / 2, marks=pytest.mark.extras),
    ],
)
def test_batched_sizes_beat_the_papers(make, limit):
    [cipher] = team(make, 10, members=[9])
    size = len(cipher.encrypt(np.random.default_rng(0).integers(0, 2**16, 16_384), 1).to_bytes())
    assert size <= limit
    assert 0.75 < size / (16_384 * cipher._scheme.value_bytes) < 1.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PaillierEncrypt(key_bits=1024), "key_bits"),
        (lambda: PaillierEncrypt(client=10), "room for 10"),
        (lambda: FVEncrypt(0, 30, preset="paper"), "overflow"),
        (lambda: FVEncrypt(0, 64), "overflow"),
        (lambda: FVEncrypt(0, 32, ring_degree=2048), "noise budget"),
        (lambda: FVEncrypt(ring_degree=1000), "ring_degree"),
        (lambda: FVEncrypt(backend="pyfel"), "did you mean 'pyfhel'"),
        (lambda: CKKSEncrypt(0, 50), "overflow"),
        (lambda: CKKSEncrypt(0, 32, ring_degree=2048), "noise budget"),
    ],
)
def test_unsafe_parameters_are_refused(build, message):
    with pytest.raises(ConfigError, match=message):
        build()


@pytest.mark.parametrize(
    ("name", "module", "command"),
    [
        ("paillier", "phe", "pip install phe gmpy2"),
        ("ckks", "tenseal", "pip install tenseal"),
        ("fv-pyfhel", "Pyfhel", "make pyfhel"),
    ],
)
def test_a_missing_library_gets_its_install_command(name, module, command, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ConfigError, match=command):
        MAKERS[name](0, 20, 2)
