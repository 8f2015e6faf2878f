"""The C loops give the bytes of the NumPy reference. `make sanitize` runs this under ASan and UBSan."""

import importlib
import os
import subprocess
import sys
import zlib
from collections import Counter

import numpy as np
import pytest
from cryptography.hazmat.primitives import ciphers
from hypothesis import given
from hypothesis import strategies as st

from federatedml.kernel import ROW, Masks, Places, _dispatch, aes_path, crc32, packed_size, reference

native = importlib.import_module(os.environ.get("KERNEL_UNDER_TEST", "federatedml.kernel._native"))

lengths = st.integers(1, 70) | st.integers(1000, 3100) | st.sampled_from([ROW, 65_536, 70_001])
seeds = st.integers(0, 2**32)
IN_USE = _dispatch.AES_PATHS.get(aes_path(), 0)
PATHS = [name for name, width in _dispatch.AES_PATHS.items() if native.use_aes(width)]
native.use_aes(IN_USE)
RELEASED = [
    "bd8e0f4dc3e982a8aa631619a85505bcc10f5bee8511811196da79e6a2475b77",
    "147247441671237734",
]  # a hash and a tag


def both(name, out, *arguments):
    results, returned = [out.copy(), out.copy()], []
    for module, result in zip((reference, native), results, strict=True):
        returned.append(getattr(module, name)(*arguments, result))
    assert (bytes(results[0]), returned[0]) == (bytes(results[1]), returned[1])
    return results[0]


@pytest.fixture(params=list(_dispatch.AES_PATHS))
def each_path(request):
    if request.param not in PATHS:
        pytest.skip(f"this processor has no {request.param}, so that path is untested here")
    native.use_aes(_dispatch.AES_PATHS[request.param])
    yield
    native.use_aes(IN_USE)


def there_and_back(module, values, ends, scales, dither, weights, masks, bits):
    packed, out = np.zeros(packed_size(len(values), bits), np.uint8), np.zeros_like(values)
    sums = np.zeros((2, -(-len(values) // ROW), 2), np.int64)
    module.seal_floats(values, ends, scales, dither, weights, sums[0], masks, bits, packed)
    module.open_floats(packed, ends, scales, weights, sums[1], masks._replace(keys=masks.keys[::-1]), bits, out)
    return packed.tobytes() + out.tobytes() + sums.tobytes()


def segmented(rng, length):
    ends = np.unique(np.append(rng.integers(1, length + 1, 5), length))
    return rng.standard_t(2, length).astype(np.float32), ends, rng.uniform(0, 1000, len(ends)).astype(np.float32)


def some_masks(rng, length=None):
    count = int(rng.integers(4)) if IN_USE else 0
    ready = rng.integers(0, 2**32, length, np.uint32) if length and rng.random() < 0.5 else None
    start = 4 * int(rng.choice([0, 2**32 - 9, rng.integers(2**34)]))
    masks = Masks(rng.bytes(32 * count), int(rng.integers(count + 1)), start, ready)
    return with_short(rng, masks) if IN_USE and rng.random() < 0.5 else masks


def with_short(rng, masks):
    start = min(masks.start // ROW * ROW, 2**42 - 70 * ROW)
    return masks.with_keys(*(rng.bytes(32 * count) for count in rng.integers(3, size=2)), start, 24)


def some_dither(rng, length):
    if IN_USE and rng.random() < 0.7:
        return Masks(rng.bytes(32), 1, 4 * int(rng.integers(2**34)))
    return Masks(ready=rng.integers(0, 2**32, (length + 1) // 2, np.uint32))


def test_every_path_that_this_processor_has_is_found():
    with open("/proc/cpuinfo") as file:
        flags = set(file.read().split()) if os.uname().machine == "x86_64" else set()
    needs = {"vaes-512": {"vaes", "avx512vl"}, "vaes-256": {"vaes", "avx2"}, "aes-ni": {"aes"}}
    assert [name for name in needs if needs[name] <= flags] == PATHS
    assert aes_path() == next(iter(PATHS), None)


def test_each_path_gives_pycryptodomes_keystream(each_path):
    for length in (1, 3, 4, 31, 32, 33, 127, 129, 1023, 1024, 1025, 5000, 9000):
        rng = np.random.default_rng(length)
        masks, one = Masks(rng.bytes(96), 2, 4 * (2**32 - 9)), Masks(rng.bytes(32), 1, 4 * length)
        both("sum_masks", np.zeros(length, np.uint32), masks)
        both("sum_masks", np.zeros(length, np.uint32), with_short(rng, masks))
        both("digit_sums", np.zeros(length, np.int64), masks, 1 + length % 32)
        both("tag_weights", np.zeros(length, np.int32), one, 1 + length % 31)
        shares = 0.02, 0.03, 0.04, 0.045, 0.5, 1, 0.9  # below, at and above where a whole keystream is made
        sets = np.array([Places.flagged(rng.random(length) < share).words for share in shares])
        both("mask_at", np.ones(native.count_places(sets[6]), np.uint32), masks, sets[:6].reshape(3, 2, -1), sets[6])
        extremes = np.append(rng.integers(-(2**63), 2**63, length), [-(2**63), 2**63 - 1, -1])
        tagged = extremes, one, 2**36 - length, rng.bytes(1 + length // 8)
        assert native.tag(*tagged) == reference.tag(*tagged)


@pytest.mark.parametrize("bits", range(2, 33))
def test_the_usual_round_on_each_path(each_path, bits):
    """It has a loop of its own, whose shortcut depends on which bytes of the counters change."""
    rng = np.random.default_rng(bits)
    for start in (0, ROW + 4, *(4 * 256**place - 2 * ROW for place in range(2, 8))):
        length = int(rng.choice([4 * ROW, rng.integers(3 * ROW, 9 * ROW)]))
        weights = rng.integers(0, 2**22, (2, ROW), np.int32) if rng.random() < 0.7 else None
        for masks in (alone := Masks(rng.bytes(64), 1, start), with_short(rng, alone)):
            given = *segmented(rng, length), some_dither(rng, length), weights, masks
            assert there_and_back(native, *given, bits) == there_and_back(reference, *given, bits)


@pytest.mark.parametrize("length", [0, 1, 5000])
def test_the_ziggurats_usual_case(length):
    rng, results = np.random.default_rng(length), []
    words, values, widths = rng.integers(-(2**63), 2**63, length), rng.normal(0, 1e6, length), np.linspace(4, 0, 1025)
    for module in (native, reference):
        noisy, outside = values.copy(), np.zeros(length, np.int64)
        results.append((module.add_points(words, widths, 1e5, noisy, outside), noisy.tobytes(), outside.tobytes()))
    assert results[0] == results[1]
    with pytest.raises(ValueError, match="sizes do not fit"):
        native.add_points(words, widths[1:], 1.0, values, outside)


def test_the_reference_is_aes_256_of_little_endian_counters():
    counters, out = b"".join((2**32 - 1 + n).to_bytes(16, "little") for n in range(3)), np.zeros(12, "<u4")
    reference.sum_masks(Masks(bytes(range(32)), 1, 4 * (2**32 - 1)), out)
    openssl = ciphers.Cipher(ciphers.algorithms.AES(bytes(range(32))), ciphers.modes.ECB()).encryptor()
    assert out.tobytes() == openssl.update(counters)


def test_a_short_keystream_spends_each_of_its_bits_on_one_value():
    """So its values are as independent as AES's output, which OpenSSL gives here."""
    reference.sum_masks(Masks().with_keys(bytes(range(32)), b"", ROW, 24), out := np.zeros(2 * ROW, "<u4"))
    counters = b"".join((256 * row + block).to_bytes(16, "little") for row in (1, 2) for block in range(192))
    openssl = ciphers.Cipher(ciphers.algorithms.AES(bytes(range(32))), ciphers.modes.ECB()).encryptor()
    words = np.frombuffer(openssl.update(counters), np.uint8).reshape(2, 3, ROW // 4, 4)
    values = out.view(np.uint8).reshape(2, 4, ROW // 4, 4)[..., :3]
    assert np.array_equal(values[:, :3], words[..., :3])
    low, middle, high = values[:, 3].transpose(2, 0, 1)  # with the other values, they give back the highest bytes
    second, third = values[:, 1], values[:, 2]
    highest = [low ^ second[..., 2] ^ third[..., 1], middle ^ third[..., 2], high]
    assert np.array_equal(np.stack(highest, 1), words[..., 3])
    assert not Masks().with_keys(bytes(32), b"", 0, 25).short_keys


def test_a_path_that_disagrees_on_first_use_is_not_used(monkeypatch, caplog):
    try:
        monkeypatch.setattr(_dispatch._fastest, "sum_masks", lambda masks, out: None)
        assert aes_path.__wrapped__() is None
        assert caplog.text.count("disagrees with PyCryptodome") == len(PATHS)
        with pytest.raises(ValueError, match="do not fit"):
            _dispatch._fastest.digit_sums(Masks(bytes(32)), 16, np.zeros(16, np.int64))
    finally:
        _dispatch._fastest.use_aes(IN_USE)


@pytest.mark.parametrize("bits", range(1, 33))
def test_packing(bits):
    rng = np.random.default_rng(bits)
    for length in (1, 2, 3, 7, 8, 9, 1023, 1024, 1025, 2053):
        values, masks = rng.integers(0, 2**32, length, np.uint32), some_masks(rng, length)
        blank, signed = np.zeros(packed_size(length, bits), np.uint8), np.zeros(length, np.int32)
        packed = both("mask_and_pack", blank, values, masks, bits)
        at_odd_address = np.frombuffer(b"\0" + packed.tobytes(), np.uint8, offset=1)
        undoing = Masks(ready=-both("sum_masks", values, masks))
        back = both("unpack_and_mask", signed, at_odd_address, undoing, bits)
        assert (back.view(np.uint32) % 2**bits == values % 2**bits).all()
        assert -(2 ** (bits - 1)) <= back.min() <= back.max() < 2 ** (bits - 1)
        both("unpack_and_mask", signed, packed, masks, bits)
        both("unpack_wide", np.zeros(length, np.uint64), packed, masks, bits)
        for other in (rng.integers(0, 256, len(packed), np.uint8), None):
            both("add_packed", blank, packed, other, masks, bits, length)


@given(lengths, seeds)
def test_floats(length, seed):
    rng = np.random.default_rng(seed)
    values, ends, scales = segmented(rng, length)
    ranges = both("largest_magnitudes", np.zeros(len(ends)), values, ends) * (rng.random(len(ends)) < 0.8)
    both("grid", scales, ranges, 2**19 - 11.5, rng.random(), steps := np.zeros_like(ranges))
    assert (steps == ranges / (2**19 - 11.5)).all()
    dither = some_dither(rng, length)
    integers = both("quantize", np.zeros(length, np.int32), values, ends, scales, dither)
    both("dequantize", values, integers * 997, ends, scales)


@given(lengths, st.integers(2, 32), st.booleans(), seeds)
def test_the_fused_loops(length, bits, tagged, seed):
    rng = np.random.default_rng(seed)
    (values, ends, scales), masks = segmented(rng, length), some_masks(rng, length)
    weights = rng.integers(0, 2**22, (2, ROW), np.int32) if tagged else None
    given = values, ends, scales, some_dither(rng, length), weights, masks
    assert there_and_back(native, *given, bits) == there_and_back(reference, *given, bits)


@given(lengths, seeds)
def test_shuffling_and_the_way_back(length, seed):
    rng = np.random.default_rng(seed)
    words = rng.integers(0, 2**32, 2 * length, np.uint32)
    words[:2] = words[-2:] = 2**32 - 1
    order = both(
        "shuffle", np.zeros(length, np.int32), Masks(rng.bytes(32), 1) if IN_USE and seed % 2 else Masks(ready=words)
    )
    assert sorted(order.tolist()) == list(range(length))
    flags = rng.random(length) < rng.choice([0, 0.01, 0.3, 1])
    words = Places.flagged(flags).words
    assert native.count_places(words) == reference.count_places(words) == flags.sum()
    on_wire = both("reorder", ~words, words, order)
    picked = both("pick", np.zeros(flags.sum(), np.int32), on_wire, order)
    assert sorted(picked.tolist()) == np.flatnonzero(flags).tolist()
    assert (both("spread", order, on_wire, picked) == order * flags[order]).all()
    assert (both("take", picked, on_wire, -np.arange(length, dtype=np.int32), order) == -picked).all()
    assert (both("place", np.zeros(length, np.int32), on_wire, np.ones_like(picked), order) == flags).all()


def test_every_order_is_as_likely():
    rng, order = np.random.default_rng(0), np.zeros(4, np.int32)
    seen = Counter(
        native.shuffle(Masks(ready=rng.integers(0, 2**32, 8, "u4")), order) or order.tobytes() for _ in range(12_000)
    )
    assert (len(seen), min(seen.values()) > 420, max(seen.values()) < 580) == (24, True, True)


@given(lengths, st.sampled_from([0, 1, 9]), seeds)
def test_keeping_the_largest_with_and_without_ties(length, decimals, seed):
    rng = np.random.default_rng(seed)
    values, wanted, results = rng.standard_normal(length, np.float32).round(decimals), int(rng.integers(length)) + 1, []
    for module in (reference, native):
        kept, held, chosen = values.copy(), np.ones_like(values), np.zeros(length, bool)
        module.keep_largest(kept, wanted, held, chosen)
        results.append(kept.tobytes() + held.tobytes() + chosen.tobytes())
    assert results[0] == results[1]
    assert set(np.flatnonzero(chosen)) == set(np.argsort(-np.abs(values), kind="stable")[:wanted])


@given(st.integers(1, 200), st.integers(0, 31), st.integers(-1, 1), seeds)
def test_gaps_even_of_a_wrong_count(size, low_bits, excess, seed):
    rng = np.random.default_rng(seed)
    words = Places.flagged(rng.random(64 * size) < rng.random() ** 3).words
    low = np.zeros(native.count_places(words), np.int32)
    unary = both("split_gaps", np.ones(2 * size + 1, np.uint64), words, low_bits, low)
    assert (both("add_gaps", ~words, unary, low, low_bits) == words).all()
    wrong = rng.integers(-(2**31), 2**31, max(0, len(low) + excess), np.int32)
    both("add_gaps", words, unary, wrong, low_bits)


@given(st.integers(2, 32), st.sampled_from([144, 288]), st.booleans(), seeds)
def test_long_numbers(bits, span, shared, seed):
    rng, digits = np.random.default_rng(seed), -(-span // bits)
    unit, values = 2.0**-40, rng.standard_normal(50) * 2.0 ** rng.integers(-42, span - 46, 50)
    share, blank = rng.integers(-(2**42), 2**42, 50 * digits) if shared else None, np.zeros(50 * digits, np.int32)
    split = both("split_digits", blank, values, unit, np.inf, share, bits, digits)
    rounded_up = np.copysign(np.ceil(np.abs(values) / unit), values) * unit
    assert shared or (both("join_digits", values, split, unit, bits, digits) == rounded_up).all()
    both("join_digits", values, rng.integers(-(2**31), 2**31, 50 * digits, np.int32), unit, bits, digits)
    for refused in (-8.0, 8.0, np.nan):
        assert native.split_digits(np.full(50, refused), unit, 8.0, share, bits, digits, blank) is False
        both("split_digits", blank, np.append(np.zeros(49), refused), unit, 8.0, share, bits, digits)


@given(st.integers(1, 5), st.integers(1, 9), st.sampled_from([1, 7, 64, 1025]), seeds)
def test_products_of_factors(rank, rows, columns, seed):
    left, right = np.split(np.random.default_rng(seed).standard_normal((rank, rows + columns), np.float32), [rows], 1)
    product = both("outer_sum", np.zeros((rows, columns), np.float32), left.copy(), right.copy(), rank, None)
    np.testing.assert_allclose(product, left.T @ right, atol=1e-5)
    assert (both("outer_sum", product, left.copy(), right.copy(), rank, 2 * product) == product).all()


@given(lengths, seeds)
def test_narrowing_and_checksums(length, seed):
    values, seen = np.random.default_rng(seed).integers(-(2**63), 2**63, length), np.zeros(1, np.int64)
    both("narrow", np.zeros(length, np.int32), values, seen)
    assert seen[0] == np.bitwise_or.reduce(values)
    assert crc32(values.tobytes()[1:], seed % 2**32) == zlib.crc32(values.tobytes()[1:], seed % 2**32)
    if native.can_fold():
        native.fold_crc(data := values.tobytes() * 8, 5, folded := bytearray(64))
        assert zlib.crc32(folded, 2**32 - 1) == zlib.crc32(data, 5)


@pytest.mark.parametrize("module", [reference, native])
def test_largest_magnitudes_show_nan_and_infinity(module):
    peaks = np.zeros(3)
    largest = module.largest_magnitudes(
        np.array([1, np.nan, 3, -np.inf, 0, -2], np.float32), np.array([3, 4, 6]), peaks
    )
    np.testing.assert_equal([*peaks, largest], [np.nan, np.inf, 2, np.nan])


@given(lengths, seeds)
def test_row_sums_are_exact(length, seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.integers(-(2**31), 2**31, length, np.int32), rng.integers(0, 2**22, (2, ROW), np.int32)
    values[:ROW] = -(2**31)
    weights[0] = 2**22 - 1
    sums = both("row_sums", np.zeros((-(-length // ROW), 2), np.int64), values, weights)
    assert sums[0, 0] == -(2**31) * (2**22 - 1) * min(length, ROW)


def test_sizes_that_do_not_fit_are_refused():
    floats, ints, packed, none = np.zeros(8, np.float32), np.zeros(8, np.int32), np.zeros(20, np.uint8), Masks()
    longs = np.zeros(8, np.int64)
    for name, *arguments in [
        ("largest_magnitudes", floats, np.array([9]), longs[:1]),
        ("largest_magnitudes", floats, np.array([9, 8]), longs[:2]),
        ("grid", longs, 1.0, 1.0, longs.copy(), floats[:7]),
        ("quantize", floats, np.array([8]), floats[:1], Masks(ready=ints[:3]), ints),
        ("quantize", floats, np.array([8]), floats[:1], none, ints),
        ("dequantize", ints, np.array([8]), floats[:1], floats[:7]),
        ("mask_and_pack", ints, Masks(ready=ints[:7]), 20, packed),
        ("mask_and_pack", ints, Masks(bytes(31)), 20, packed),
        ("mask_and_pack", ints, Masks(bytes(32), 2), 20, packed),
        ("mask_and_pack", ints, Masks(start=2), 20, packed),
        ("mask_and_pack", ints, Masks(short_keys=bytes(31)), 20, packed),
        ("mask_and_pack", ints, Masks(short_keys=bytes(32), short_added=2), 20, packed),
        ("mask_and_pack", ints, Masks(start=4, short_keys=bytes(32)), 20, packed),
        ("mask_and_pack", ints, Masks(start=2**42, short_keys=bytes(32)), 20, packed),
        ("mask_and_pack", ints, none, 33, packed),
        ("unpack_and_mask", packed, none, 21, ints),
        ("unpack_wide", packed, none, 21, longs),
        ("add_packed", packed, packed[:19], none, 20, 8, packed.copy()),
        ("add_packed", packed, None, none, 20, 2**62, packed.copy()),
        ("open_floats", packed, np.array([8]), floats[:1], ints, ints, none, 20, floats),
        ("seal_floats", floats, np.array([8]), floats[:1], Masks(ready=ints[:3]), None, ints, none, 20, packed),
        ("row_sums", ints, ints, np.zeros(2, np.int64)),
        ("shuffle", Masks(ready=ints), ints.copy()),
        ("reorder", longs[:2], ints, longs[:2].copy()),
        ("pick", np.array([256]), ints, ints[:1].copy()),
        ("pick", np.array([3]), ints, ints[:1].copy()),
        ("spread", np.array([3]), ints[:1], ints.copy()),
        ("take", np.array([3]), ints, ints, ints[:1].copy()),
        ("place", np.array([256]), ints[:1], ints, ints.copy()),
        ("mask_at", none, b"", np.array([3]), ints[:1]),
        ("mask_at", none, longs[:1], np.array([1]), ints[:1]),
        ("split_gaps", np.array([0, 1]), 0, ints[:1], longs[:1]),
        ("keep_largest", floats, 9, floats.copy(), np.zeros(8, bool)),
        ("add_gaps", longs, ints, 32, longs.copy()),
        ("split_digits", longs, 1.0, 1.0, None, 16, 2, ints),
        ("join_digits", ints, 1.0, 16, 2, longs),
        ("tag_weights", none, 22, ints),
        ("tag", longs, none, 1, b""),
        ("narrow", longs, longs[:1], ints[:7]),
        ("outer_sum", floats, floats, 2, None, floats.copy()),
        ("outer_sum", floats[:1], floats, 1, floats[:7], floats.copy()),
        ("fold_crc", bytes(65), 0, bytearray(64)),
    ]:
        with pytest.raises(ValueError, match="sizes do not fit"):
            getattr(native, name)(*arguments)


def test_every_path_puts_the_same_bytes_on_the_wire():
    code = """
import hashlib, numpy as np
from federatedml.encoding import Layout, Quantizer, Tensor
from federatedml.kernel import Masks, RowSums, aes_path, kernel_name
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.prf import Secret
from federatedml.secureprotol.schemes import Flashe, PrivacyKey
from federatedml.secureprotol.span import Span, Stream
from federatedml.secureprotol.tags import Tagger
from tests.secureprotol.schemes.paper import key_bytes
layout = Layout([Tensor("a", (70_001,)), Tensor("b", (13,))])
update = np.random.default_rng(0).standard_t(2, layout.size).astype(np.float32)
values = Quantizer(layout, layout.largest_magnitudes(update), 0.3, 16, 10, bytes(32)).source(update, 0)
fixed = np.random.PCG64([1]).random_raw(256).view(np.uint32)
own, values = values, values._replace(dither=Masks(ready=np.resize(fixed, layout.size // 2)))
cipher, span = Flashe(3, 20), Span(Stream.UPDATE, 1, 0, layout.size)
cipher.set_privacy_key(PrivacyKey(key_bytes(bytes(32))))
tagger = Tagger(bytes(32), 20)
rows = RowSums.blank(tagger.weights, layout.size)
sealed, tag = cipher.seal(values, span, rows), tagger.tag(rows, span, 8)
pairs, later = SeededMasks([Secret(b"a" * 32)], [Secret(b"b" * 32)]), Span(Stream.UPDATE, 2, 0, layout.size)
masked, padded = pairs.on(sealed, tag)
in_one_pass = cipher.seal_under(pairs.keys(later), own, later, rows)
others = hashlib.sha256(masked.to_bytes() + in_one_pass.to_bytes() + str(padded).encode())
print(kernel_name(), aes_path(), hashlib.sha256(sealed.to_bytes()).hexdigest(), others.hexdigest(), tag)
"""
    lines = [
        subprocess.check_output([sys.executable, "-c", code], env={**os.environ, "FLASHE_KERNEL": name}, timeout=120)
        for name in (*PATHS, "pycryptodome", "numpy")
    ]
    assert [line.decode().split()[:2] for line in lines] == [
        *(["C", path] for path in [*PATHS, "None"]),
        ["NumPy", "None"],
    ]
    assert len({tuple(line.split()[2:]) for line in lines}) == 1
    assert lines[0].decode().split()[2::2] == RELEASED
