"""What clients do together: validate, stop, keep the best model and take momentum steps, under any settings."""

import re

import numpy as np
import pytest

from federatedml import ConfigError
from federatedml.encoding import Tensor
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Contribution, decode
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies, slowly
from tests.framework.memory import TENSORS, federate, scored

WITH_BUFFER = [*TENSORS, Tensor("stat", (2,), kind="buffer")]
DROPOUTS = [{"min_clients": 4}, {"min_clients": 4, "pairwise": True}]


def count_rounds(model, client, round_index):
    model.buffers["stat"] += 1


def best_at(round_index, rows):
    return lambda model: scored(rows, abs(model.buffers["stat"][0] - round_index))


def judged(rounds=12, best=3, **args):
    validate = {1: best_at(best, 10), 2: best_at(best, 30)}
    train = None if args.get("privacy") else count_rounds
    return federate(5, rounds, tensors=WITH_BUFFER, train=train, validate=validate, **args)


@pytest.mark.parametrize("keeps_best", [False, True])
@pytest.mark.parametrize("args", [{}, {"scheme": "plain"}, {"pairwise": True, "rank": 2}, *DROPOUTS], ids=str)
def test_all_stop_when_patience_runs_out(args, keeps_best):
    run = judged(patience=2, keeps_best=keeps_best, **args)
    assert run.records[0][5].validation == {"rows": 40, "loss": 2, "best_round": 3}
    assert (max(run.records[0]), max(run.records[ARBITER])) == (5, 5)
    assert run.agree(range(5))
    assert run.models[0].buffers["stat"][0] == (3 if keeps_best else 5)
    assert (run.models[0].weights == run.after[0][3]).all() == keeps_best


@pytest.mark.parametrize("args", DROPOUTS, ids=str)
@pytest.mark.parametrize("until", [4, 6, 7, 8])
def test_a_client_that_is_away_as_the_others_stop_gets_the_best_model(until, args):
    stall = Stall(0, STEPS[0], 2, until)
    run = judged(best=4, patience=4, keeps_best=True, update=slowly, intercept=stall, **args)
    assert run.agree(range(5))
    assert (run.models[0].weights == run.after[1][4]).all()


@pytest.mark.parametrize("args", DROPOUTS, ids=str)
def test_a_death_during_validation_costs_only_that_rounds_score(args):
    run = judged(4, keeps_best=True, intercept=dies({4}, (Contribution, Stream.VALIDATION)), check=False, **args)
    assert list(run.errors) == [4]
    assert [run.records[0][index].validation is None for index in (1, 2, 3)] == [False, True, False]
    assert run.error(2) < 1e-3


@pytest.mark.parametrize("args", [{}, {"clipping": "aciq"}, *DROPOUTS], ids=str)
def test_one_clients_wish_stops_all_and_the_arbiter_cannot_tell_whose(args):
    def sizes(asker):
        run = federate(5, 9, stop=lambda client, round_index: (client, round_index) == (asker, 2), **args)
        assert run.agree(range(5))
        assert max(run.after[0]) == 2
        sent = [(sender, decode(data), len(data)) for sender, _, data in run.network.log if sender >= 0]
        return sorted((sender, size) for sender, message, size in sent if isinstance(message, Contribution))

    assert sizes(0) == sizes(3)


def scoring(losses, **args):
    validate = {1: lambda model: scored(1000, losses[int(model.buffers["stat"][0]) - 1])}
    return federate(3, len(losses), tensors=WITH_BUFFER, train=count_rounds, validate=validate, **args)


@pytest.mark.parametrize("scale", [1e-9, 3e13, 1e20])
def test_losses_of_any_likely_size_are_scored(scale):
    run = scoring([2 * scale, scale, 3 * scale, scale], patience=1)
    assert run.records[0][3].validation == pytest.approx({"rows": 1000, "loss": 3 * scale, "best_round": 2}, 1e-6, 0)
    assert max(run.records[0]) == 3


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_loss_that_is_not_finite_is_no_better_and_never_goes_unsaid(bad, caplog):
    run = scoring([1, bad, bad, bad, bad], patience=2, keeps_best=True)
    assert (max(run.records[0]), run.models[0].buffers["stat"][0]) == (3, 1)
    assert "validation loss of round 2 is not finite" in caplog.text
    assert "no model can be the best" in str(scoring([bad] * 3, patience=2, check=False).errors[0])


def test_under_privacy_no_score_is_summed_even_if_a_client_asks():
    run = judged(2, privacy={"epsilon": 1, "delta": 1e-5, "clip": 1})
    offers = [message for *_, data in run.network.log if isinstance(message := decode(data), Contribution)]
    assert offers
    assert Stream.VALIDATION not in {offer.ciphertext.header.stream for offer in offers}


def test_patience_needs_a_validation_set():
    assert "need a validation set" in str(federate(patience=2, check=False).errors[0])


CHOICES = {
    "scheme": ["flashe"] * 5 + ["plain", "fv"],
    "bits": [16, 12, 24],
    "clipping": ["auto"] * 3 + ["aciq"],
    "masking": ["adaptive", "single", "double"],
    "precompute": [True, False],
    "top_percent": [100] * 3 + [20],
    "rank": [None] * 3 + [2],
    "min_clients": [None, 4, 3],
    "verify": [True, False],
    "pairwise": ["auto"] * 2 + [True, False],
    "colluders": [None] * 4 + [0, 2],
    "privacy": [None] * 7 + [{"epsilon": 1, "delta": 1e-5, "clip": 1}],
    "outer_lr": [1, 0.7],
    "outer_momentum": [0, 0.9],
    "patience": [None, 1],
    "keeps_best": [False, True],
    "arbiter": ["1"] * 3 + ["10000"],
}


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(seed, marks=pytest.mark.extras) for seed in range(40, 400))]
)
def test_any_settings_together_give_the_oracles_model_or_are_refused_before_training(seed):
    """The oracle is FedAvg with Nesterov momentum, in float64, less what each site still holds back."""
    rng = np.random.default_rng(seed)
    args = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()}
    dead = {4} if args["min_clients"] and rng.random() < 0.5 else set()
    run = judged(4, 2, intercept=dies(dead, STEPS[0], 1), check=False, **args)
    if not run.sent:
        assert any(isinstance(error, ConfigError) for error in run.errors.values())
        assert re.search("cannot be used with|ruled out by|colluders is", str(run.errors[0]))
        return
    present = sorted(set(range(5)) - dead)
    assert set(run.errors) == dead
    assert run.agree(present)

    def mean(vectors):
        return np.average([vectors[client] for client in present], 0, np.take(run.samples, present))

    last = 3 if args["patience"] and not args["privacy"] else 4
    model, velocity, owed, models = 0, 0, 0, {}
    for index in range(1, last + 1):
        still_owed = mean(run.owed[index])
        delivered = mean({client: run.sent[client][index] for client in present}) + owed - still_owed
        velocity, owed = args["outer_momentum"] * velocity + delivered, still_owed
        model = models[index] = model + args["outer_lr"] * (delivered + args["outer_momentum"] * velocity)
    assert max(run.after[0]) == last
    # Each round is off by at most 2^(2 - bits) of the largest update, which momentum then adds up.
    limit = 12 * 2.0 ** (2 - args["bits"]) * 0.05 + 1e-6
    np.testing.assert_allclose(run.models[0].weights, models[2 if args["keeps_best"] else last], atol=limit)
