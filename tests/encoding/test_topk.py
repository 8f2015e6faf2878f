import numpy as np
import pytest

from federatedml.encoding import Layout, Tensor, decode_positions
from federatedml.framework.job import Settings
from federatedml.framework.wire import Contribution, decode
from tests.encoding.top import select
from tests.framework.client.test_rounds import LARGE
from tests.framework.memory import SIZE, TENSORS, federate, gaussian


def algorithm_1(run, rounds, tensors=TENSORS, by_senders=False):
    """The final model by Algorithm 1 on floats, with no encryption or permutation."""
    layout, weights = Layout(tensors), np.array(run.samples) / sum(run.samples)
    residuals, model = np.zeros((len(weights), layout.size), np.float32), np.zeros(layout.size)
    for round_index in range(1, rounds + 1):
        updates = np.array([run.sent[j][round_index] for j in range(len(weights))], np.float32) + residuals
        chosen = np.array([select(layout, update, 10) for update in updates])
        residuals = updates * ~chosen
        senders_weight = np.where(chosen.any(axis=0), weights @ chosen, 1)
        model += weights @ (updates * chosen) / (senders_weight if by_senders else 1)
    return model


@pytest.mark.parametrize("normalize", ["total", "senders"])
@pytest.mark.parametrize("precompute", [True, False])
@pytest.mark.parametrize(
    ("scheme", "masking"), [("flashe", "single"), ("flashe", "double"), ("flashe", "adaptive"), ("plain", "adaptive")]
)
def test_sparse_rounds_follow_algorithm_1(scheme, masking, precompute, normalize):
    run = federate(4, 3, scheme, top_percent=10, masking=masking, precompute=precompute, normalize=normalize)
    np.testing.assert_allclose(run.models[0].weights, algorithm_1(run, 3, by_senders=normalize == "senders"), atol=2e-5)
    assert run.agree(range(4))
    assert masking == "adaptive" or run.records[0][1].masking == masking


@pytest.mark.parametrize("args", [{}, {"clipping": "aciq"}, {"scheme": "plain"}, {"min_clients": 2}], ids=str)
def test_by_senders_a_lone_senders_value_counts_once_whatever_its_weight(args):
    run = federate(3, 2, samples=[10, 100_000, 1000], top_percent=10, normalize="senders", **args)
    np.testing.assert_allclose(run.models[0].weights, algorithm_1(run, 2, by_senders=True), atol=2e-5)


def test_unbatched_paillier_takes_sparse_rounds():
    tensors = [Tensor("w", (700,))]
    run = federate(3, 1, "paillier", lambda j, i: gaussian(j, i, 700), tensors, top_percent=10, batch=False)
    np.testing.assert_allclose(run.models[0].weights, algorithm_1(run, 1, tensors), atol=1e-5)


def test_the_coordinator_picks_by_overlap():
    assert federate(6, 1, top_percent=10).records[0][1].masking == "single"
    assert federate(6, 1, update=lambda j, i: gaussian(0, i), top_percent=10).records[0][1].masking == "double"


def test_places_on_the_wire_follow_neither_the_layers_nor_the_last_round():
    run = federate(update=lambda j, i: (np.arange(SIZE) < 500) * 1.0, top_percent=10)
    offers = [m for sender, _, data in run.network.log if sender == 0 and isinstance(m := decode(data), Contribution)]
    first, second = (decode_positions(offer.positions, SIZE).indices() for offer in offers if offer.positions)
    assert len(first) == len(second) == 507
    assert (first < 500).mean() < 0.2
    assert len(np.intersect1d(first, second)) < 100


def test_the_papers_warm_up():
    settings = Settings.parse("flashe", {"top_percent": 10, "warmup": True})
    assert [settings.percent(i) for i in (1, 10, 11, 21, 30, 31, 99)] == [80, 80, 40, 20, 20, 10, 10]
    records = federate(rounds=3, top_percent=10, warmup=[100, 60], warmup_rounds=1).records[0]
    assert records[1].bytes_up > records[2].bytes_up > 3 * records[3].bytes_up


def test_traffic_at_top_10_percent():
    size = 1_206_590
    run = federate(10, 1, tensors=LARGE, update=lambda j, i: gaussian(j, i, size), top_percent=10)
    assert run.records[0][1].bytes_up <= 0.33 * size
    assert run.records[0][1].bytes_down <= 2.5 * size
    np.testing.assert_allclose(run.models[0].weights, algorithm_1(run, 1, LARGE), atol=1e-5)
