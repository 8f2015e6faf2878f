"""Buffers, through the whole protocol."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from federatedml import ConfigError, DataError
from federatedml.encoding import Tensor
from tests.framework.arbiter.test_dropouts import STEPS, Stall, slowly
from tests.framework.memory import TENSORS, federate

SETTINGS = [{}, {"bits": 2}, {"bits": 4}, {"bits": 32}, {"top_percent": 1}, {"clipping": "aciq"}, {"scheme": "plain"}]


def with_buffer(values_of, shape, dtype="float32", clients=3, rounds=2, **args):
    def train(model, client, round_index):
        model.buffers["stat"] = np.array(values_of(client, round_index), dtype)

    tensors = [*TENSORS, Tensor("stat", shape, dtype, "buffer")]
    return federate(clients, rounds, tensors=tensors, train=train, **args)


@settings(max_examples=25)
@given(
    arrays(np.float32, (3, 3, 12), elements=st.floats(0, float(np.finfo(np.float32).max), width=32)),
    st.sampled_from(SETTINGS),
)
def test_any_float32_beside_any_other_is_averaged_to_its_last_bit(values, args):
    signs = np.resize([1, -1], 12)
    run = with_buffer(lambda j, i: values[i, j] * signs, (12,), samples=[1, 1000, 10**6], **args)
    wanted = np.average(values[2].astype(float) * signs, 0, run.samples)
    np.testing.assert_allclose(run.models[0].buffers["stat"], wanted, rtol=2**-23, atol=2**-149)


@pytest.mark.parametrize(
    "args", [{"scheme": "fv"}, {"scheme": "ckks"}, {"scheme": "paillier"}, {"pairwise": True}], ids=str
)
def test_under_every_scheme(args):
    values = np.array([[1e30, 1e-30, -0.19], [3e30, 2e-30, 0.5]], np.float32)
    run = with_buffer(lambda j, i: values[j], (3,), clients=2, rounds=1, **args)
    np.testing.assert_allclose(
        run.models[0].buffers["stat"], np.average(values.astype(float), 0, run.samples), rtol=2**-23
    )


def test_a_buffer_of_many_pieces():
    values = np.random.default_rng(0).lognormal(0, 10, (3, 70_000)).astype(np.float32)
    run = with_buffer(lambda j, i: values[j], (70_000,), rounds=1)
    np.testing.assert_allclose(
        run.models[0].buffers["stat"], np.average(values.astype(float), 0, run.samples), rtol=2**-23
    )


def test_a_large_buffer_that_never_changes_costs_a_few_bytes():
    with_mask = with_buffer(lambda j, i: np.zeros((1024, 1024)), (1024, 1024))
    assert with_mask.records[0][2].bytes_up - federate().records[0][2].bytes_up < 64


def test_a_counter_is_averaged_without_weights_and_rounded():
    run = with_buffer(lambda j, i: [10 * j * j, 7], (2,), "int64", samples=[1, 1, 1000], rounds=1)
    assert run.models[0].buffers["stat"].tolist() == [17, 7]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_buffer_that_diverges_is_refused_by_name(bad):
    run = with_buffer(lambda j, i: [bad if j == 1 else 1.0], (1,), check=False)
    assert isinstance(run.errors[1], DataError)
    assert "host 10000 stopped: the buffer stat has come to hold NaN" in str(run.errors[0])


def test_a_buffer_may_be_resized_if_all_sites_agree_and_a_returning_client_gets_it():
    def grown(client, round_index):
        return np.full(1 + (round_index > 2), float(client))

    run = with_buffer(grown, (0,), rounds=12, update=slowly, intercept=Stall(0, STEPS[0], 2, 4), min_clients=2)
    assert run.models[0].buffers["stat"] == pytest.approx([np.average([0, 1, 2], weights=run.samples)] * 2)
    error = with_buffer(lambda j, i: np.ones(1 + j), (0,), check=False).errors[1]
    assert isinstance(error, ConfigError)
    assert "different shapes. Here it resized stat" in str(error)
