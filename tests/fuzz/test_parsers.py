import json
import struct
import tracemalloc

import numpy as np
import pytest

from federatedml import FlasheError, FormatError
from federatedml.framework.job import Terms
from federatedml.framework.wire import Piece, decode, encode
from tests.fuzz.targets import TARGETS, keyed


def mutations(seed, rng, count):
    for _ in range(count):
        data = bytearray(seed)
        at = int(rng.integers(min(len(data), rng.choice([64, 256, len(data)]))))
        junk = rng.choice(np.array([rng.bytes(1), rng.bytes(4), b"\xff" * 8, b"\0" * 4, b"9", b""], object))
        data[at : at + rng.choice([len(junk), len(junk), 1, len(data)])] = junk
        yield bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_input_ends_in_our_own_errors(name):
    parse, seeds = TARGETS[name]
    rng, refused = np.random.default_rng(0), 0
    for seed in seeds():
        parse(seed)
        for data in mutations(seed, rng, 200):
            try:
                parse(data)
            except FlasheError:
                refused += 1
    assert refused > 300


@pytest.mark.parametrize("scheme_id", [1, 2, 3, 4])
@pytest.mark.parametrize(("at", "claim"), [(6, 2**63), (14 + 29, 2**35), (14 + 29, 2**63)])
def test_a_header_that_claims_a_huge_length_is_refused_before_allocating(scheme_id, at, claim):
    data = bytearray(encode(Piece(keyed(scheme_id)[1]._sealed, 0)))
    struct.pack_into("<Q", data, at, claim)
    tracemalloc.start()
    try:
        with pytest.raises(FormatError):
            decode(bytes(data))
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "text",
    ["[" * 100_000, json.dumps(["flashe", {}, 1, [["w", [2**20, 2**20], "float32", "parameter"]]])],
    ids=["deep", "huge"],
)
def test_terms_have_limits(text):
    with pytest.raises(FormatError):
        Terms.from_json(text)
