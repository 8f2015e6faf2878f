import numpy as np
import pytest

from federatedml.encoding import Tensor
from federatedml.encoding.formats._low_rank import LowRank, orthonormal
from federatedml.framework.wire import Contribution, Piece, Seed
from federatedml.nn.model import TorchModel
from federatedml.secureprotol.span import Stream
from federatedml.workloads import CNN
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies, slowly
from tests.framework.client.coalition import Coalition
from tests.framework.memory import SIZE, TENSORS, federate, gaussian, step_of

SHAPES = [Tensor("wide", (20, 3, 5, 5)), Tensor("bias", (7,)), Tensor("tall", (100, 35)), Tensor("none", (0, 9))]


def power_sgd(run, rounds, first_guesses):
    """The paper's algorithm in float64, on the mean update alone, which is all that it depends on."""
    model, residual, guesses = np.zeros(SIZE), np.zeros(SIZE), [guess.T for guess in first_guesses]
    for index in range(1, rounds + 1):
        wanted = residual + np.average([run.sent[j][index] for j in range(3)], 0, run.samples)
        step = wanted.copy()
        for k, matrix in enumerate([step[:1500].reshape(20, 75), step[1507:].reshape(100, 35).T]):
            basis = np.linalg.qr(matrix @ guesses[k])[0]
            guesses[k] = matrix.T @ basis
            matrix[:] = basis @ guesses[k].T
        model, residual = model + step, wanted - step
    return model


@pytest.mark.parametrize(
    ("rank", "args"),
    [
        (1, {}),
        (4, {}),
        (2, {"pairwise": True}),
        *((2, {"scheme": name}) for name in ("plain", "paillier", "fv", "ckks")),
    ],
    ids=str,
)
def test_rounds_follow_power_sgd(rank, args):
    run = federate(3, 3, tensors=SHAPES, rank=rank, **args)
    guesses = LowRank(run.executors[0].plan.coding.layout, rank).first_state().shared.values()
    np.testing.assert_allclose(run.models[0].weights, power_sgd(run, 3, guesses), atol=2e-5)
    assert run.agree(range(3))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_all_arrives_in_the_end_even_after_rounds_of_zeros(dtype):
    tensors = [Tensor("w", (50, 100), dtype), TENSORS[1]]
    run = federate(3, 40, tensors=tensors, update=lambda j, i: gaussian(j, 1) * (i == 3), rank=4, bits=24)
    np.testing.assert_allclose(
        run.models[0].weights, np.average([run.sent[j][3] for j in range(3)], 0, run.samples), atol=1e-5
    )


def test_vectors_that_add_nothing_become_zero():
    basis = orthonormal(np.array([[3, 4, 0], [6, 8, 0], [0, 0, 0], [1, 1, 1e-3]], np.float32))
    np.testing.assert_allclose(basis @ basis.T, np.diag([1, 0, 0, 1]), atol=1e-6)


def test_a_model_with_no_large_matrix_goes_whole():
    assert federate(rank=30).error(2) < 1e-3


@pytest.mark.parametrize("pairwise", [False, True])
@pytest.mark.parametrize(
    "step",
    [(Contribution, Stream.RANGES.of_upload(1)), (Piece, Stream.UPDATE.of_upload(1)), STEPS[2], (Seed, None)],
    ids=str,
)
def test_a_client_may_die_in_either_pass(step, pairwise):
    def update(client, round_index):
        return np.append(np.outer(np.arange(50), gaussian(client, round_index, 100)), np.ones(7))

    run = federate(
        5, 3, update=update, intercept=dies({1}, step), rank=2, min_clients=4, pairwise=pairwise, check=False
    )
    assert set(run.errors) == ({1} if pairwise or step[0] is not Seed else set())
    assert run.agree([0, 2, 3, 4])
    assert run.error(3) < 1e-2


def test_a_client_that_comes_back_gets_the_factors():
    run = federate(4, 12, update=slowly, intercept=Stall(0, STEPS[0], 2, 5), rank=2, min_clients=3, pairwise=True)
    assert run.records[0][12].participants == (0, 1, 2, 3)
    assert run.agree(range(4))


def test_the_second_pass_is_bound_to_the_first_ones_sum(monkeypatch):
    def cheat(coalition, sender, receiver, message):
        is_first_sum = sender < 0 and step_of(message) == (Piece, Stream.UPDATE, 1)
        return coalition.shifted(receiver, message) if is_first_sum and receiver else None

    run = federate(rank=2, pairwise=True, intercept=Coalition(monkeypatch, cheat), check=False)
    assert "failed verification" in str(run.errors[0])


def test_rank_4_gives_the_cnn_under_a_tenth_of_a_byte_a_parameter():
    size = 1_206_590
    update = gaussian(0, 0, size)
    record = federate(10, 1, tensors=TorchModel(CNN()).tensors, update=lambda j, i: update, rank=4).records[0][1]
    assert max(record.bytes_up, record.bytes_down) < 0.1 * size
