"""The C loops give the bytes of the NumPy reference. `make sanitize` runs this under ASan and UBSan."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from federatedml.kernel import ROW, packed_size
from federatedml.kernel import _reference as reference

native = importlib.import_module(os.environ.get("KERNEL_UNDER_TEST", "federatedml.kernel._native"))

lengths = st.integers(1, 70) | st.integers(1000, 3100) | st.sampled_from([ROW, 65_536, 70_001])
seeds = st.integers(0, 2**32)


def both(name, out, *arguments):
    results = [out.copy(), out.copy()]
    for module, result in zip((reference, native), results, strict=True):
        getattr(module, name)(*arguments, result)
    assert results[0].tobytes() == results[1].tobytes()
    return results[0]


def segmented(rng, length):
    ends = np.unique(np.append(rng.integers(1, length + 1, 5), length))
    return rng.standard_t(2, length).astype(np.float32), ends, rng.uniform(0, 1000, len(ends)).astype(np.float32)


@pytest.mark.parametrize("bits", range(1, 33))
def test_packing(bits):
    rng = np.random.default_rng(bits)
    for length in (1, 2, 3, 7, 8, 9, 1023, 1024, 1025, 2053):
        values, plus, minus = rng.integers(0, 2**32, (3, length), np.uint32)
        blank, signed = np.zeros(packed_size(length, bits), np.uint8), np.zeros(length, np.int32)
        for masks in ((plus, minus), (plus, None), (None, minus), (None, None)):
            packed = both("mask_and_pack", blank, values, *masks, bits, length, 0)
            back = both("unpack_and_mask", signed, packed, *masks[::-1], bits, length, 0)
            assert (back.view(np.uint32) % 2**bits == values % 2**bits).all()
            assert -(2 ** (bits - 1)) <= back.min() <= back.max() < 2 ** (bits - 1)
        both("add_packed", blank, packed, rng.integers(0, 256, len(packed), np.uint8), bits, length)


@given(lengths, st.integers(1, 32), seeds)
def test_packing_a_block_inside_a_vector_at_an_odd_address(length, bits, seed):
    rng = np.random.default_rng(seed)
    at = 8 * int(rng.integers(0, (length + 7) // 8))
    values = rng.integers(0, 2**32, length - at, np.uint32)
    packed = both("mask_and_pack", np.zeros(packed_size(length, bits), np.uint8), values, None, None, bits, length, at)
    shifted = np.frombuffer(b"\0" + packed.tobytes(), np.uint8, offset=1)
    both("unpack_and_mask", np.zeros(length - at, np.int32), shifted, None, None, bits, length, at)


@given(lengths, seeds)
def test_floats(length, seed):
    rng = np.random.default_rng(seed)
    values, ends, scales = segmented(rng, length)
    both("peaks", scales, values, ends)
    integers = both("quantize", np.zeros(length, np.int32), values, ends, scales, rng.random(ROW, np.float32))
    both("dequantize", values, integers * 997, ends, scales)


@given(lengths, st.integers(2, 32), st.booleans(), seeds)
def test_the_fused_loops(length, bits, tagged, seed):
    rng = np.random.default_rng(seed)
    values, ends, scales = segmented(rng, length)
    at = ROW * int(rng.integers(0, -(-length // ROW)))
    plus, minus = rng.integers(0, 2**32, (2, length - at), np.uint32)
    weights = rng.integers(0, 2**22, (2, ROW), np.int32) if tagged else None
    dither = rng.random(rng.choice([ROW, len(values)]), np.float32)
    results = []
    for module in (reference, native):
        packed, out = np.zeros(packed_size(length, bits), np.uint8), np.zeros(length, np.float32)
        sums = np.zeros((2, -(-length // ROW), 2), np.int64)
        module.seal_floats(values, ends, scales, dither, weights, sums[0], plus, minus, bits, at, packed)
        module.open_floats(packed, ends, scales, weights, sums[1], minus, plus, bits, at, out)
        results.append(packed.tobytes() + out.tobytes() + sums.tobytes())
    assert results[0] == results[1]


@given(lengths, st.sampled_from([1, 2**20, 2**64]), seeds)
def test_ranking_even_of_keys_that_are_far_from_random(length, limit, seed):
    keys = np.random.default_rng(seed).integers(0, limit, length, np.uint64)
    assert sorted(both("rank", keys, np.empty_like(keys)).tolist()) == list(range(length))


def test_counters():
    assert both("count_blocks", np.zeros(6, np.uint64), 2**32 - 1).tolist() == [2**32 - 1, 0, 2**32, 0, 2**32 + 1, 0]


@pytest.mark.parametrize("module", [reference, native])
def test_peaks_show_nan_and_infinity(module):
    peaks = np.zeros(3, np.float32)
    module.peaks(np.array([1, np.nan, 3, -np.inf, 0, -2], np.float32), np.array([3, 4, 6]), peaks)
    np.testing.assert_equal(peaks, [np.nan, np.inf, 2])


@given(lengths, seeds)
def test_row_sums_are_exact(length, seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.integers(-(2**31), 2**31, length, np.int32), rng.integers(0, 2**22, (2, ROW), np.int32)
    values[:ROW] = -(2**31)
    weights[0] = 2**22 - 1
    sums = both("row_sums", np.zeros((-(-length // ROW), 2), np.int64), values, weights)
    assert sums[0, 0] == -(2**31) * (2**22 - 1) * min(length, ROW)


def test_sizes_that_do_not_fit_are_refused():
    floats, ints, packed = np.zeros(8, np.float32), np.zeros(8, np.int32), np.zeros(20, np.uint8)
    for name, *arguments in [
        ("peaks", floats, np.array([9]), floats[:1]),
        ("peaks", floats, np.array([9, 8]), floats[:2]),
        ("quantize", floats, np.array([8]), floats[:1], floats[:7], ints),
        ("dequantize", ints, np.array([8]), floats[:1], floats[:7]),
        ("mask_and_pack", ints, ints[:7], None, 20, 8, 0, packed),
        ("mask_and_pack", ints, None, None, 20, 8, 8, packed),
        ("mask_and_pack", ints, None, None, 33, 8, 0, packed),
        ("unpack_and_mask", packed, None, None, 20, 2**62, 0, ints),
        ("add_packed", packed, packed[:19], 20, 8, packed.copy()),
        ("open_floats", packed, np.array([8]), floats[:1], ints, ints, None, ints, 20, 0, floats),
        ("seal_floats", floats, np.array([8]), floats[:1], np.zeros(ROW, "f"), None, ints, ints, None, 20, ROW, packed),
        ("row_sums", ints, ints, np.zeros(2, np.int64)),
    ]:
        with pytest.raises(ValueError, match="sizes do not fit"):
            getattr(native, name)(*arguments)


def test_both_paths_put_the_same_bytes_on_the_wire():
    code = """
import hashlib, numpy as np
from federatedml.encoding import Layout, Quantizer, Tensor
from federatedml.kernel import RowSums, kernel_name
from federatedml.secureprotol.schemes import Flashe, PrivacyKey
from federatedml.secureprotol.span import Span, Stream
from federatedml.secureprotol.tags import Tagger
from tests.secureprotol.schemes.paper import key_bytes
layout = Layout([Tensor("a", (70_001,)), Tensor("b", (13,))])
update = np.random.default_rng(0).standard_t(2, layout.size).astype(np.float32)
values = Quantizer(layout, layout.peaks(update), 0.3, 16, 10, [1]).source(update, 0)
cipher, span = Flashe(3, 20), Span(Stream.UPDATE, 1, 0, layout.size)
cipher.set_privacy_key(PrivacyKey(key_bytes(bytes(32))))
tagger = Tagger(bytes(32), 20, layout.size)
rows = RowSums.blank(tagger.weights, layout.size)
wire = cipher.seal(values, span, rows).to_bytes()
tag = tagger.tag(rows, span, 8)
print(kernel_name(), hashlib.sha256(wire).hexdigest(), tag)
"""
    fast, slow = (
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "FLASHE_KERNEL": name}, timeout=120
        ).split()
        for name in ("", "numpy")
    )
    assert (fast[0], slow[0]) == (b"C", b"NumPy")
    assert fast[1:] == slow[1:]
