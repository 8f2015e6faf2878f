"""Ways around the main sum: what a feature's own sums, the rounding or a repeated round could show."""

import numpy as np
import pytest
from Crypto.Cipher import AES

from federatedml.encoding import Tensor
from federatedml.framework.arbiter import _coordinator
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Contribution, Piece, Total, Weights, decode
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import dies
from tests.framework.client.coalition import COLLUDER, Coalition
from tests.framework.memory import FlatModel, federate, gaussian, scored, step_of

VICTIM = 0
forging = pytest.mark.parametrize("is_forged", [False, True], ids=["one model", "a forged model"])


@forging
def test_a_forged_model_for_all_but_one_keeps_the_validation_sum_closed(is_forged, monkeypatch):
    def cheat(coalition, sender, receiver, message):
        if is_forged and sender == ARBITER and receiver != VICTIM and step_of(message) == (Piece, Stream.UPDATE, 1):
            return coalition.shifted(receiver, message, 1000)
        return None

    coalition, validate = Coalition(monkeypatch, cheat), dict.fromkeys(range(4), lambda model: scored(9, 1))
    federate(4, 1, intercept=coalition, pairwise=True, validate=validate, check=False)
    assert coalition.opens(Stream.VALIDATION, 1) is not is_forged


@forging
def test_forged_first_weights_for_all_but_one_keep_the_feature_statistics_closed(is_forged, monkeypatch):
    def cheat(coalition, sender, receiver, message):
        if is_forged and isinstance(message, Weights) and receiver not in (ARBITER, VICTIM):
            return coalition.relocked(message, lambda data: data[:4].fill(1))
        return None

    def fit(model, client, total_of):
        for _ in range(2):
            total_of(np.arange(8.0) + client)

    monkeypatch.setattr(_coordinator.secrets, "randbelow", lambda clients: COLLUDER)
    coalition = Coalition(monkeypatch, cheat)
    federate(4, 1, intercept=coalition, pairwise=True, fit=fit, check=False)
    assert coalition.opens(Stream.EXACT, 0) is not is_forged


@pytest.mark.parametrize("shown_alike", [True, False])
def test_a_resume_does_not_reunite_clients_that_were_shown_different_things(shown_alike, monkeypatch):
    """Their weights may be the same again, while their optimizers still hold what they were shown."""
    first, other = (federate(4, 1).executors for _ in range(2))

    def stored(client):
        return (first if shown_alike or client == VICTIM else other)[client].stored_state(False, True)

    def hide_the_difference(coalition, sender, receiver, message):
        is_alignment = step_of(message) == (Total, Stream.SAMPLES, 0)
        return coalition.forged(receiver, message, samples=1000) if is_alignment else None

    job = {"resume": [1], "stored": stored, "check": False}
    assert ("not of one run" in str(federate(4, 2, **job).errors.get(VICTIM))) is not shown_alike
    federate(4, 2, intercept=(coalition := Coalition(monkeypatch, hide_the_difference)), **job)
    assert bool(coalition.uploads[2]) is shown_alike


def test_one_forged_total_cannot_make_clients_average_different_tensors_of_their_checkpoints(monkeypatch):
    """Each compares the total with its own hashes. One site's variances would then lie beside the others' counters."""
    tensors = [Tensor("weights", (9,)), *(Tensor(name, (3,), kind="buffer") for name in "ab")]

    def digests(model, kinds, names=None):
        return dict.fromkeys("ab", model.weights.tobytes()) if "buffer" in kinds else {}

    def cheat(coalition, sender, receiver, message):
        if step_of(message) != (Total, Stream.SAMPLES, 0):
            return None
        victims, others = (coalition.sums[client]._own.statistics["digests"] for client in (VICTIM, 2))
        return coalition.forged(receiver, message, samples=1000, digests=4 * np.append(victims[0], others[1:]))

    monkeypatch.setattr(FlatModel, "digests", digests)
    coalition = Coalition(monkeypatch, cheat)
    federate(4, resume=[1], tensors=tensors, start=lambda client: client == VICTIM, intercept=coalition, check=False)
    assert not coalition.opens(Stream.EXACT, 0, VICTIM)


def test_where_all_take_part_a_rounds_sum_of_samples_cannot_probe_a_sites_count(monkeypatch):
    def cheat(coalition, sender, receiver, message):
        is_ranges = step_of(message) == (Total, Stream.RANGES, 1)
        return coalition.forged(receiver, message, ranges=1, samples=101) if is_ranges else None

    assert federate(intercept=Coalition(monkeypatch, cheat)).error(1) < 0.01


def public_dither(round_index, client):
    """1,024 fractions that follow from the round and the client, and that anyone can work out."""
    key = np.array([round_index, client, 0, 0], "<u8").tobytes()
    counters = np.stack([np.arange(128), np.zeros(128)], axis=1).astype("<u8").tobytes()
    return np.frombuffer(AES.new(key, AES.MODE_ECB).encrypt(counters), "<u2")


@pytest.mark.parametrize("args", [{"pairwise": False}, {"min_clients": 3}, {"scheme": "fv"}, {}], ids=str)
def test_a_client_that_overstates_its_range_cannot_tell_whose_values_rounded_up(args):
    """Each row of an embedding is used by one of four sites. A fifth makes the grid so coarse that few values show."""
    rows, width, rng = 512, 128, np.random.default_rng(0)
    owners = np.repeat(rng.integers(0, 4, rows), width)

    def update(client, round_index):
        if client == 4:
            return np.where(np.arange(rows * width) % 4096, 0, 4e4)
        return np.where(owners == client, rng.uniform(0, 0.01, rows * width), 0)

    run = federate(5, 1, update=update, tensors=[Tensor("embedding", (rows, width))], samples=[100] * 5, **args)
    shown = np.flatnonzero((run.models[4].weights > 0) & (update(4, 1) == 0))
    guesses = np.argmax([public_dither(1, client) for client in range(4)], axis=0)[shown % 1024]
    assert len(shown) > 1000
    assert np.mean(guesses == owners[shown]) < 0.35
    assert len(set(shown % 1024)) > 600  # a private dither that repeated would still group each site's values


@pytest.mark.parametrize(
    "step", [(Contribution, Stream.RANGES.of_upload(1)), (Piece, Stream.UPDATE.of_upload(1))], ids=str
)
def test_a_round_is_not_repeated_once_its_first_factor_has_been_summed(step):
    run = federate(4, 3, rank=2, min_clients=3, intercept=dies({3}, step), check=False)
    opened = [decode(data) for sender, receiver, data in run.network.log if receiver == 0]
    sums = [one for one in opened if isinstance(one, Piece) and one.ciphertext.round_index == 2]
    assert [one.ciphertext.participants for one in sums] == [(0, 1, 2, 3)]
    assert run.records[0][2].is_given_up
    assert list(run.errors) == [3]
    assert run.agree(range(3))


@pytest.mark.parametrize("args", [{"pairwise": True}, {"rank": 2}, {"top_percent": 10}, {"clipping": "aciq"}], ids=str)
def test_the_same_training_rounds_the_same_way(args):
    def update(client, round_index):
        return gaussian(client, round_index) * round_index**4  # so that thresholds lag behind, and clip

    first, second = (federate(rounds=3, update=update, **args).models[0].weights for _ in range(2))
    assert (first == second).all()


def test_an_update_that_could_be_guessed_is_rounded_at_random():
    first, second = (federate(update=lambda client, round_index: 0.37 + client).models[0].weights for _ in range(2))
    assert (first != second).any()
