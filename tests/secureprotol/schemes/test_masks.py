import itertools
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from federatedml.secureprotol.schemes import Flashe, Sealed, cheaper_masking, dense_terms
from federatedml.secureprotol.schemes._masks import mask_count
from federatedml.secureprotol.span import Masking, Span, Stream, bitmap
from tests.encoding.top import places

WIDTH = 40
position_sets = st.dictionaries(st.integers(0, 7), st.sets(st.integers(0, WIDTH - 1)), min_size=1)
maskings = st.sampled_from([Masking.SINGLE, Masking.DOUBLE])


def arrays(sets):
    return {client: places(sent, WIDTH) for client, sent in sorted(sets.items())}


def count_by_hand(sets, masking):
    """Write out every mask on every coordinate, cancel, and count."""
    made, left = 0, 0
    for coordinate in range(WIDTH):
        on_sum = {}
        for client in (client for client, sent in sets.items() if coordinate in sent):
            for number, sign in [(client, 1), (client + 1, -1)][: 2 if masking is Masking.DOUBLE else 1]:
                on_sum[number] = on_sum.get(number, 0) + sign
                made += 1
        left += sum(sign != 0 for sign in on_sum.values())
    return made + len(sets) * left


@given(position_sets, maskings, st.booleans(), st.sampled_from([5, 20, 40]))
def test_sparse_sums_are_right_coordinate_by_coordinate(sets, masking, precompute, bits):
    positions, rng = arrays(sets), np.random.default_rng(len(sets))
    everyone, expected, uploads = Span(Stream.UPDATE, 1, 2048, WIDTH, masking, positions), np.zeros(WIDTH, np.int64), []
    receiver = Flashe(0, bits)
    receiver.generate_key()
    for client, sent in positions.items():
        cipher = Flashe(client, bits)
        cipher.set_privacy_key(receiver.get_privacy_key())
        values = rng.integers(-1, 2, len(sent)).astype(np.int32 if bits <= 32 else np.int64)
        expected[sent.indices()] += values
        upload = cipher.seal(values, Span(Stream.UPDATE, 1, 2048, WIDTH, masking, {client: sent}))
        uploads.append(upload.widened(everyone.covered.indices().searchsorted(sent.indices()), everyone.length))
    if precompute:
        receiver.precompute(everyone, bitmap(sets), 2**20)
    assert (everyone.spread(receiver.open(reduce(Sealed.__add__, uploads), everyone)) == expected).all()
    assert not receiver._ready


@given(position_sets)
def test_the_adaptive_choice_is_the_cheaper(sets):
    counts = {masking: count_by_hand(sets, masking) for masking in (Masking.SINGLE, Masking.DOUBLE)}
    assert {masking: mask_count(arrays(sets), masking) for masking in counts} == counts
    assert counts[cheaper_masking(arrays(sets))] == min(counts.values())


def test_the_adaptive_choice_goes_both_ways():
    assert cheaper_masking(arrays({client: {1, 2} for client in range(6)})) is Masking.DOUBLE
    assert cheaper_masking(arrays({client: {client} for client in range(6)})) is Masking.SINGLE


def masks_for_each_survivor(survivors, masking):
    return sum(map(len, dense_terms(1, masking) + dense_terms(bitmap(survivors), masking)))


@pytest.mark.parametrize("clients", [20, 40, 80])
@pytest.mark.parametrize("dropout", [0, 0.1, 0.3, 0.5, 0.9])
def test_theorem_2(clients, dropout):
    rng, n, d = np.random.default_rng(clients), clients, dropout
    draws = [rng.choice(n, n - round(n * d), replace=False).tolist() for _ in range(1000)]
    double = np.mean([masks_for_each_survivor(draw, Masking.DOUBLE) for draw in draws])
    assert double == pytest.approx(2 * (-n * d**2 + (n - 1) * d + 2), rel=0.02)
    assert masks_for_each_survivor(draws[0], Masking.SINGLE) == round(-n * d + n + 1)


def test_theorem_2_exactly_over_every_subset():
    n, d = 20, 0.2
    counts = [masks_for_each_survivor(subset, Masking.DOUBLE) for subset in itertools.combinations(range(n), 16)]
    assert np.mean(counts) == pytest.approx(2 * (-n * d**2 + (n - 1) * d + 2), rel=1e-12)
