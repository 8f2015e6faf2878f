import math
import os
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from federatedml import DataError, FormatError
from federatedml.encoding import (
    Layout,
    Quantizer,
    Tensor,
    WideCode,
    decode_positions,
    encode_positions,
    modulus_bits,
    permutation,
)
from federatedml.encoding.formats import _aciq as aciq
from tests.encoding.top import places, select


def test_headroom_follows_the_client_count():
    assert [modulus_bits(16, clients) for clients in (2, 3, 4, 10, 16, 17, 100)] == [17, 18, 18, 20, 20, 21, 23]


def test_rounding_is_unbiased_and_keeps_zero():
    layout = Layout([Tensor("w", (4,))])
    update, out, total = np.array([0.3, -0.011, 0.0, 1.0], np.float32), np.zeros(4, np.float32), np.zeros(4)
    for seed in range(4000):
        codec = Quantizer(layout, np.ones(1), 1.0, 3, 2, seed.to_bytes(32, "little"))
        codec.decode(codec.encode(update, 0), 0, 1.0, out)
        assert out[2] == 0
        total += out
    np.testing.assert_allclose(total / 4000, update, atol=0.005)  # a step is 0.2


@given(st.integers(2, 32), st.integers(2, 40), st.sampled_from(["float32", "float64"]), st.integers(-20, 20))
def test_no_sum_can_wrap(bits, clients, dtype, exponent):
    layout, rng = Layout([Tensor("w", (2000,), dtype)]), np.random.default_rng(bits)
    weights, peaks = rng.dirichlet(np.ones(clients) / 3), (rng.random(clients) * 10.0**exponent).astype(dtype)
    code = WideCode(bits, modulus_bits(bits, clients))
    ranges = code.decode(sum(code.encode([weight * float(peak)]) for weight, peak in zip(weights, peaks, strict=True)))
    total = np.zeros(2000, np.int64)
    for client in range(clients):
        update = np.resize([peaks[client], -peaks[client]], 2000)
        total += Quantizer(layout, ranges, weights[client], bits, clients, bytes([client]) * 32).encode(update, 0)
    assert np.abs(total).max() < 2 ** (modulus_bits(bits, clients) - 1)


@given(st.lists(st.floats(-1e20, 1e20), min_size=2, max_size=10), st.integers(2, 32))
def test_wide_numbers_add(values, bits):
    code = WideCode(bits, modulus_bits(bits, len(values)))
    digits = sum(code.encode([value]) for value in values)
    assert np.abs(digits.astype(np.int64) + 0.5).max() < 2 ** (modulus_bits(bits, len(values)) - 1)
    assert code.decode(digits)[0] == pytest.approx(math.fsum(values), abs=1e-20 + 1e-14 * max(map(abs, values)))


@pytest.mark.parametrize(("bad", "fault"), [(np.nan, "NaN"), (-np.inf, "infinity"), (1e30, "above")])
def test_a_diverged_update_is_refused_by_tensor_name(bad, fault):
    layout, update = Layout([Tensor("a", (5000,)), Tensor("b.weight", (3,))]), np.zeros(5003, np.float32)
    update[5001] = bad
    with pytest.raises(DataError, match=rf"b\.weight holds .*{fault}"):
        layout.largest_magnitudes(update)


def test_the_papers_threshold_at_16_bits():
    assert aciq.sigmas(16) == 5.94


def test_clipping_loses_nothing_and_counts():
    layout = Layout([Tensor("w", (3,)), Tensor("still", (1,))])
    update, residual = np.array([0.5, 9, 100, -1], np.float32), np.zeros(4, np.float32)
    thresholds = aciq.fit(aciq.spread_of(layout, np.array([1, -1, 1, 0], np.float32)), 16)
    assert thresholds.tolist() == [5.94, 5.94]
    assert aciq.clip(layout, update, thresholds, residual, bytes(32)) == 2
    assert np.abs(update).max() < 5.94
    np.testing.assert_allclose(update + residual, [0.5, 9, 100, -1], rtol=1e-6)


@pytest.mark.parametrize("update", [np.zeros(2060), np.ones(2060), np.random.default_rng(0).normal(size=2060)])
def test_exactly_k_of_each_layer_even_with_ties_and_nobody_starves(update):
    layout = Layout([Tensor("big", (2000,)), Tensor("bias", (60,))])
    chosen = select(layout, update.astype(np.float32), 10)
    assert [chosen[part].sum() for part in layout.slices] == [200, 60]
    assert np.abs(update[:2000][chosen[:2000]]).min() >= np.abs(update[:2000][~chosen[:2000]]).max()


def test_permutations_are_whole_and_follow_their_key():
    key = os.urandom(32)
    order = permutation(key, 4096)
    assert sorted(order) == list(range(4096))
    assert (order == permutation(key, 4096)).all()
    assert (order == permutation(os.urandom(32), 4096)).mean() < 0.01
    assert abs(np.corrcoef(order, np.arange(4096))[0, 1]) < 0.1


@given(st.integers(1, 3000), st.floats(0, 1), st.integers(0, 99))
def test_positions_round_trip(size, density, seed):
    positions = np.flatnonzero(np.random.default_rng(seed).random(size) < density)
    assert decode_positions(encode_positions(places(positions, size)), size).indices().tolist() == positions.tolist()


@pytest.mark.parametrize("p", [0.001, 0.01, 0.1, 0.2, 0.4, 0.8])
def test_positions_cost_little_more_than_their_entropy(p):
    size = 1_000_000
    positions = np.sort(np.random.default_rng(0).choice(size, int(p * size), replace=False))
    entropy = -size * (p * math.log2(p) + (1 - p) * math.log2(1 - p)) / 8
    assert len(encode_positions(places(positions, size))) < 1.05 * entropy


@pytest.mark.parametrize(
    "data",
    [
        b"",
        struct.pack("<QBB", 2**60, 0, 0),
        *(encode_positions(places([3, last], 200)) for last in (100, 127, 128, 150)),
    ],
)
def test_bad_positions_are_refused(data):
    with pytest.raises(FormatError):
        decode_positions(data, 100)
