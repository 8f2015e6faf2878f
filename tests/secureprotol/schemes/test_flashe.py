import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from federatedml import ConfigError, DataError, FormatError, MaskReuseError
from federatedml.kernel import summed
from federatedml.secureprotol import Ciphertext, FlasheEncrypt, PrivacyKey
from federatedml.secureprotol.schemes import dense_terms
from federatedml.secureprotol.span import Masking, Span, Stream, bitmap
from tests.encoding.top import places
from tests.secureprotol.schemes import paper

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())


def cipher(client=0, bits=20, key=None, masking="double"):
    made = FlasheEncrypt(client, bits, masking=masking)
    made.generate_key() if key is None else made.set_privacy_key(key)
    return made


def secret_of(key):
    return bytes(key)[-32:]


@pytest.mark.parametrize("case", VECTORS["valid"], ids=lambda case: f"{case['modulus_bits']}-{case['masking']}")
def test_known_answers(case):
    key, bits = PrivacyKey(bytes.fromhex(case["key"])), case["modulus_bits"]
    uploads = zip(case["clients"], case["plaintexts"], strict=True)
    total = sum(cipher(client, bits, key, case["masking"]).encrypt(m, case["round"]) for client, m in uploads)
    assert total.to_bytes().hex() == case["ciphertext"]
    assert cipher(0, bits, key).decrypt(Ciphertext.from_bytes(total.to_bytes())).tolist() == case["sum"]


@pytest.mark.parametrize("case", VECTORS["invalid"], ids=lambda case: case["error"])
def test_known_failures(case):
    with pytest.raises(FormatError, match=case["error"]):
        Ciphertext.from_bytes(bytes.fromhex(case["ciphertext"]))


@given(
    bits=st.integers(2, 64),
    clients=st.sets(st.integers(0, 12), min_size=1, max_size=6),
    length=st.integers(1, 40),
    round_index=st.integers(0, 2**32 - 1),
    masking=st.sampled_from(["double", "single"]),
    random=st.randoms(use_true_random=False),
)
def test_agrees_with_the_papers_equations(bits, clients, length, round_index, masking, random):
    key = cipher().get_privacy_key()
    plain = {j: [random.randrange(2**bits) for _ in range(length)] for j in clients}
    ours = sum(cipher(j, bits, key, masking).encrypt(plain[j], round_index) for j in clients)
    uploads = [paper.encrypt(secret_of(key), plain[j], round_index, j, bits, masking) for j in clients]
    theirs = functools.reduce(lambda a, b: paper.add(a, b, bits), uploads)

    assert ours.to_bytes() == paper.to_bytes(secret_of(key), theirs, bits, masking)
    assert (ours.round_index, ours.participants) == (round_index, tuple(sorted(clients)))
    expected = [sum(column) % 2**bits for column in zip(*plain.values(), strict=True)]
    assert (
        cipher(0, bits, key).decrypt(ours).tolist() == paper.decrypt(secret_of(key), theirs, bits, masking) == expected
    )


@pytest.mark.parametrize("bits", [20, 32, 64])
def test_masks_depend_on_the_coordinate_and_not_on_blocks_or_pieces(bits):
    key, length = cipher().get_privacy_key(), 200_000
    whole = cipher(3, bits, key)._scheme

    def masks_of(span):
        return summed(whole._masks(span, None), span.length, whole._lane)

    masks = masks_of(Span(Stream.UPDATE, 7, 0, length))
    assert (masks_of(Span(Stream.UPDATE, 7, 131_072, 100)) == masks[131_072:131_172]).all()
    some = np.array([0, 1, 32_767, 32_768, 65_535, 65_536, 65_537, length - 1])
    sparse = masks_of(Span(Stream.UPDATE, 7, 0, length, positions={3: places(some, length)}))
    expected = [paper.mask(secret_of(key), 7, 3, d, bits, "double") % 2**bits for d in some.tolist()]
    assert [mask % 2**bits for mask in masks[some].tolist()] == expected
    assert [mask % 2**bits for mask in sparse.tolist()] == expected


def test_only_masks_that_do_not_cancel_are_made_and_the_chain_does_not_wrap():
    assert dense_terms(bitmap(range(10)), Masking.DOUBLE) == ((0,), (10,))
    assert dense_terms(bitmap([1, 2, 5]), Masking.DOUBLE) == ((1, 5), (3, 6))
    assert dense_terms(bitmap([1, 2, 5]), Masking.SINGLE) == ((1, 2, 5), ())


def test_a_second_encryption_raises_even_from_another_object():
    first = cipher()
    first.encrypt([1, 2], 1)
    for again in (first, cipher(0, 16, first.get_privacy_key(), "single")):
        with pytest.raises(MaskReuseError, match="round 1"):
            again.encrypt([3], 1)
    first.encrypt([1, 2], 2)
    first.generate_key()
    assert first.decrypt(first.encrypt([1, 2], 1)).tolist() == [1, 2]


def test_pieces_of_one_round_may_not_overlap():
    made, zeros = cipher()._scheme, np.zeros(2048, np.int32)
    made.seal(zeros, Span(Stream.UPDATE, 1, 0, 2048))
    made.seal(zeros, Span(Stream.UPDATE, 1, 2048, 2048))
    made.seal(zeros, Span(Stream.LOSS, 1, 0, 2048))
    with pytest.raises(MaskReuseError):
        made.seal(zeros, Span(Stream.UPDATE, 1, 3072, 2048))


def test_streams_have_masks_of_their_own():
    made, zeros = cipher()._scheme, np.zeros(64, np.int32)
    assert len({made.seal(zeros, Span(stream, 1, 0, 64)).body.tobytes() for stream in Stream}) == len(Stream)


def test_precomputed_masks_stay_within_their_budget():
    made = cipher()._scheme
    for start in range(0, 10 * 1024, 1024):
        made.precompute(Span(Stream.UPDATE, 1, start, 1024), 0b101, budget=3 * 4096)
    assert sum(mask.nbytes for mask in made._ready.values()) == 3 * 4096
    made.forget(1)
    assert not made._ready


def test_the_ciphertext_is_no_larger_than_the_plaintext():
    assert len(cipher(9).encrypt(np.arange(16_384), 1).to_bytes()) <= 40_960 + 96


@pytest.mark.parametrize("values", [[1.5], [-1], [2**20], [], [[1, 2]], [[1], [1, 2]], "12", [2**70], None, [True]])
def test_bad_plaintexts_are_refused_without_spending_the_round(values):
    made = cipher()
    with pytest.raises(DataError, match="encrypt takes"):
        made.encrypt(values, 1)
    made.encrypt([1], 1)


@pytest.mark.parametrize("arguments", [{"modulus_bits": 1}, {"modulus_bits": 65}, {"client": -1}, {"masking": "duble"}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ConfigError, match=next(iter(arguments))):
        FlasheEncrypt(**arguments)


def test_the_ciphers_import_neither_torch_nor_fate_nor_an_he_library():
    code = "import sys, federatedml.secureprotol; print({'torch', 'fate', 'tenseal', 'phe'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).strip() == "set()"
