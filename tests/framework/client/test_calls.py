"""A program's own sums, against Python's exact fractions."""

import struct
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from federatedml import ConfigError, DataError, IntegrityError, PeerError
from federatedml.framework.client import Request
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Bye, Call, Contribution, Piece, decode
from federatedml.framework.wire._messages import Abort
from federatedml.secureprotol.span import Stream
from tests.framework.client.coalition import Coalition
from tests.framework.memory import federate, gaussian, pause


def summed(each, weights=None, **args):
    """One call, in which every client has one array."""
    requests = [Request([one], weight) for one, weight in zip(each, weights or [None] * len(each), strict=True)]
    run = federate(len(each), calls=lambda client: [(requests[client], {})], **args)
    assert run.agree(range(len(each)))
    return run.results[0][0][0]


def fractions(array):
    return np.array(list(map(Fraction, array.ravel().tolist())), object)


@st.composite
def summands(draw, dtype, elements):
    shape = draw(array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=5))
    return [draw(arrays(dtype, shape, elements=elements)) for _ in range(draw(st.integers(2, 5)))]


@settings(max_examples=25)
@given(summands(np.int64, st.integers(-(2**63) // 5 + 1, 2**63 // 5)), st.sampled_from([{}, {"bits": 2}, {"bits": 32}]))
def test_integers_are_summed_exactly_even_with_bits(each, args):
    total = summed(each, **args)
    assert (total.dtype, total.shape) == (np.int64, each[0].shape)
    assert total.ravel().tolist() == sum(map(fractions, each)).tolist()


@settings(max_examples=40)
@given(
    summands(np.float32, st.floats(-(2.0**125), 2.0**125, width=32)) | summands(np.float64, st.floats(-1e307, 1e307))
)
def test_each_float_of_a_sum_has_float32s_precision_whatever_lies_beside_it(each):
    total, wanted = summed(each), sum(map(fractions, each))
    assert (total.dtype, total.shape) == (each[0].dtype, each[0].shape)
    if total.dtype == np.float32:  # every term is exact, so even what cancels is
        assert (abs(fractions(total) - wanted) <= abs(wanted) / 2**23).all()
    assert (abs(fractions(total) - wanted) <= sum(abs(fractions(one)) for one in each) / 2**23).all()


@pytest.mark.parametrize("scale", [5e-324, 1e-300, 1e-45, 1e-20, 1, 1e40, 1e306])
def test_float64_keeps_its_range_and_its_last_bits(scale):
    each = [np.array([3 * scale, -np.pi * scale, 1e300]), np.array([4 * scale, 0, -1e300]), np.array([0, scale, 0.1])]
    np.testing.assert_allclose(summed(each), [7 * scale, -np.pi * scale + scale, 0.1], rtol=1e-15)


@pytest.mark.parametrize("weights", [[1, 2, 7], [0, 0.3, 1e-9], [1e15, 1, 3e14]])
@pytest.mark.parametrize("scale", [1e-60, 1e-6, 1e30])
def test_weights_give_the_weighted_mean(weights, scale):
    each = [scale * (1 + gaussian(client, 0, 50)) for client in range(3)]
    np.testing.assert_allclose(summed(each, weights), np.average(each, 0, weights), rtol=1e-9)
    assert summed([np.array([1, 2**40])] * 3, weights) == pytest.approx([1, 2**40], 1e-9)


@pytest.mark.parametrize("weights", [None, [0, 100, 3000], [1e15, 1e15, 0]])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bits_give_a_sum_within_a_few_steps(dtype, weights):
    each = [np.append(gaussian(client, 0, 8192), np.zeros(9)).astype(dtype) for client in range(3)]
    each[2][-1] = 1e-44
    total, wanted = summed(each, weights, bits=16), np.average(each, 0, weights) * (1 if weights else 3)
    assert total.dtype == dtype
    assert 0 < np.abs(total - wanted).max() < 5e-4 * np.abs(wanted).max()
    assert not total[8192:-1].any()


@pytest.mark.parametrize("bits", [None, 16])
@pytest.mark.parametrize("scheme", ["flashe", "plain", "paillier", "fv", "ckks"])
def test_every_scheme_sums_calls_whose_shapes_change(scheme, bits):
    def calls(client):
        mixed = [np.full((2, 2), client + 0.25, np.float32), np.array([2**60 + client]), np.array(1e-200 * client)]
        return [(Request(one), {"bits": bits}) for one in (mixed, [], [np.ones(0)], [np.ones(7) * client])]

    (floats, integers, tiny), nothing, (empty,), (ones,) = federate(scheme=scheme, calls=calls).results[1]
    assert floats == pytest.approx(np.full((2, 2), 3.75), 1e-3 if bits else 1e-15)
    assert ones == pytest.approx(np.full(7, 3), 1e-3 if bits else 1e-15)
    assert (integers.tolist(), nothing, empty.shape) == ([3 * 2**60 + 3], [], (0,))
    assert bits or tiny == pytest.approx(3e-200, 1e-15, 0)


def test_arrays_of_several_pieces_keep_their_order():
    def own(client):
        return [np.arange(30_000.0) * client, np.arange(90_000) - client, np.arange(4000) * 2.0 ** (-900 + client)]

    [results] = federate(calls=lambda client: [(Request(own(client)), {})]).results[0]
    assert all(map(np.array_equal, results, map(sum, zip(*map(own, range(3)), strict=True))))


@pytest.mark.parametrize(
    ("value", "weights", "message"),
    [
        (np.int64(2**62), None, "too large for int64"),
        (np.float32(3e38), None, "array 0 is too large for float32"),
        (np.float64(1e308), None, "array 0 is too large for float64"),
        (np.float64(1e308), [9, 9], "too large for its weight"),
        (np.float64(1), [0, 0], "every client's weight is 0"),
    ],
)
def test_a_sum_that_cannot_be_right_is_an_error(value, weights, message):
    with pytest.raises((DataError, PeerError)) as caught:
        summed([np.array([value])] * 2, weights)
    assert message in str(caught.value)


@pytest.mark.parametrize("bits", [None, 16])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_nan_stops_its_sender_before_anything_is_sent(value, bits):
    def calls(client):
        return [(Request([np.ones(2), np.array([1, value if client == 1 else 0])]), {"bits": bits})]

    run = federate(calls=calls, check=False)
    assert {type(decode(data)) for sender, _, data in run.network.log if sender == 1} == {Abort}
    assert isinstance(run.errors[1], DataError)
    assert all("array 1 holds NaN or infinity" in str(run.errors[party]) for party in range(ARBITER, 3))


USUAL = Request([np.ones((2, 3)), np.ones(4)], None, "bins", "step.0"), {}


@pytest.mark.parametrize(
    ("odd", "args", "message"),
    [
        ({"arrays": [np.ones((3, 2)), np.ones(4)]}, {}, "array 0 of shape (3, 2) and type float64 where guest 9999"),
        ({"arrays": [np.ones((2, 3)), np.ones(4, int)]}, {}, "array 1 of shape (4,) and type int64 where"),
        ({"arrays": [np.ones((2, 3))]}, {}, "has no more arrays where"),
        ({"weight": 3}, {}, "has a weight"),
        ({"prefix": "means"}, {}, "call 2 (prefix 'means', context 'step.0'), where guest 9999"),
        ({"context": "step.1"}, {}, "the same order"),
        ({}, {"bits": 16}, "only one has set bits"),
        ({}, {"pairwise": False}, "pairwise=False but"),
    ],
)
def test_clients_that_differ_in_a_call_are_named_at_once(odd, args, message):
    other = Request(**{**vars(USUAL[0]), **odd}), args
    run = federate(calls=lambda client: [USUAL, other if client == 2 else USUAL], check=False)
    assert isinstance(run.errors[ARBITER], ConfigError)
    assert all(message in str(error) and "host 10001" in str(error) for error in run.errors.values())
    assert (len(run.errors), run.network.now) == (4, 0)


def test_a_client_that_makes_no_more_calls_is_named_at_the_deadline():
    run = federate(calls=lambda client: [USUAL] * (1 if client == 1 else 2), round_timeout=7, check=False)
    assert "host 10000 sent nothing for 7 s where call 2" in str(run.errors[0])
    assert "raise round_timeout" in str(run.errors[0])


def test_a_client_that_is_slow_to_read_its_sum_holds_nothing_up():
    def intercept(sender, receiver, message):
        if sender == 1 and isinstance(message, Bye):
            pause(70)

    run = federate(calls=lambda client: [USUAL] * 3, intercept=intercept, round_timeout=100)
    assert [len(run.results[client]) for client in range(3)] == [3, 3, 3]


@pytest.mark.parametrize("pairwise", [True, False])
def test_a_total_forged_for_one_client_closes_the_next_sum_of_any_aggregator(pairwise, monkeypatch):
    """Otherwise a coalition could steer what all but one client compute, and read that one from their next sum."""

    def cheat(coalition, sender, receiver, message):
        is_target = receiver == 0 and isinstance(message, Piece) and message.ciphertext.header.stream == Stream.UPDATE
        return coalition.shifted(0, message) if is_target else None

    def calls(client):
        return [(Request([gaussian(client, 0)]), {"bits": 16}), (Request([gaussian(client, 1)], 5, "other"), {})]

    coalition = Coalition(monkeypatch, cheat)
    run = federate(4, calls=calls, intercept=coalition, pairwise=pairwise, check=False)
    assert [len(run.results[client]) for client in range(4)] == [1] * 4
    assert any(isinstance(error, IntegrityError) for error in run.errors.values())
    assert coalition.opens(Stream.RANGES, 1) is not pairwise


@pytest.mark.parametrize("bits", [None, 16])
def test_the_arbiters_traffic_holds_no_value_or_weight(bits):
    def traffic(scheme, scale):
        def calls(client):
            return [(Request([np.full(999, 0.625 * scale), np.full(999, 123456789 * scale)], w), {}) for w in weights]

        weights = None, 4321 * scale + 1
        log = federate(scheme=scheme, calls=calls, bits=bits).network.log
        return [(one, data) for sender, _, data in log if isinstance(one := decode(data), Call | Contribution | Piece)]

    def looks_random(messages):
        bodies = [np.frombuffer(one.ciphertext.body, np.uint8) for one, _ in messages if not isinstance(one, Call)]
        return all(np.mean(body == 0) < 0.2 and len(set(body)) > min(len(body), 256) / 3 for body in bodies)

    seen, of_zeros = traffic("flashe", 1), traffic("flashe", 0)
    assert looks_random(seen) and looks_random(of_zeros) and not looks_random(traffic("plain", 1))
    assert sorted(len(data) for _, data in seen) == sorted(len(data) for _, data in of_zeros)
    assert {one for one, _ in seen if isinstance(one, Call)} == {one for one, _ in of_zeros if isinstance(one, Call)}
    spellings = [struct.pack(form, value) for form, value in [("<d", 0.625), ("<q", 123456789), ("<d", 4322)]]
    assert not any(spelling in data for spelling in spellings for _, data in seen)
