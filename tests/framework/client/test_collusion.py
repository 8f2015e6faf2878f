"""Pairwise masks with dropouts: against clients that die, and an arbiter that holds a client's every secret."""

import numpy as np
import pytest

from federatedml import IntegrityError, PeerError
from federatedml.encoding import Tensor
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Contribution, GiveUp, Participants, Seed, Total, Unmask, as_numbers, decode
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies, slowly
from tests.framework.client.coalition import COLLUDER, Coalition
from tests.framework.memory import LOST, FlatModel, federate, gaussian, pause, step_of

JOB = {"clients": 7, "min_clients": 5, "pairwise": True}
SMALL = {"tensors": [Tensor("w", (512,))], "update": lambda client, round_index: gaussian(client, round_index, 512)}
RELEASE, CLOSING = (Seed, None), (Contribution, Stream.CLOSING)
HONEST, ABSENT = (0, 2, 3, 4, 5, 6), 6


def given_up(run, client):
    return [index for index, record in run.records[client].items() if record.is_given_up]


@pytest.mark.parametrize("step", [*STEPS, RELEASE, CLOSING], ids=lambda step: f"{step[0].__name__} {step[1]}")
@pytest.mark.parametrize(("victim", "when"), [(0, 2), (3, 2), (6, 3)])
def test_a_client_killed_at_any_step_costs_one_round_at_most(victim, when, step):
    run = federate(rounds=3, intercept=dies({victim}, step, 4 if step == CLOSING else when), check=False, **JOB)
    assert list(run.errors) == [victim]
    assert run.agree(set(range(7)) - {victim})
    assert given_up(run, 1) == ([] if step in (STEPS[0], CLOSING) else [when])
    for index in (1, 2, 3):
        stood_still = (run.after[1][index] == run.after[1][index - 1]).all()
        assert stood_still if index in given_up(run, 1) else run.error(index, client=1) < 1e-3


@pytest.mark.parametrize("step", [*STEPS, RELEASE], ids=lambda step: f"{step[0].__name__} {step[1]}")
@pytest.mark.parametrize(("until", "args"), [(3, {}), (5, {"clipping": "aciq"}), (12, {})], ids=str)
def test_a_client_comes_back(until, args, step):
    def train(model, client, round_index):
        model.buffers["stat"] += client

    tensors = [Tensor("w", (5007,)), Tensor("stat", (3,), kind="buffer"), Tensor("base", (2,), kind="frozen")]
    run = federate(
        rounds=12, update=slowly, train=train, tensors=tensors, intercept=Stall(0, step, 2, until), **JOB, **args
    )
    assert run.agree(range(7))
    assert len(given_up(run, 1)) <= 1
    assert (0 in run.records[1][12].participants) == (until < 12)
    assert args or run.error(12, client=1) < 1e-3


def test_one_that_is_away_gets_the_model_though_the_last_round_is_given_up():
    kill, stall = dies({3}, STEPS[2], 5), Stall(0, STEPS[0], 2, None)

    def intercept(sender, receiver, message):
        if isinstance(message, GiveUp):
            stall.go.set()
        return kill(sender, receiver, message) or stall(sender, receiver, message)

    run = federate(rounds=5, intercept=intercept, check=False, **JOB)
    assert (list(run.errors), given_up(run, 1)) == ([3], [5])
    assert run.agree(set(range(7)) - {3})


def always_late(sender, receiver, message):
    if sender == 2 and (step_of(message) or ())[:2] == STEPS[3]:
        pause(61)


def test_a_client_whose_uploads_are_always_late_sits_out_ever_longer():
    run = federate(rounds=16, update=slowly, intercept=always_late, **JOB)
    assert given_up(run, 0) == [1, 3, 7, 15]
    assert run.agree(range(7))


def test_a_job_that_gives_up_most_rounds_fails():
    run = federate(rounds=1, intercept=always_late, check=False, **JOB)
    assert set(run.errors) >= set(range(7))
    assert "more than half of the rounds had to be given up" in str(run.errors[0])


def test_recovery_adds_two_small_exchanges_and_under_a_percent():
    def traffic(**args):
        job = {"tensors": [Tensor("w", (1_206_590,))], "update": lambda *_: 0.01}
        run = federate(7, 1, pairwise=True, **job, **args)
        sent = [decode(data) for sender, _, data in run.network.log if sender == 0]
        count = sum((step_of(message) or [0])[-1] == 1 for message in sent)
        return count, run.records[0][1].bytes_up + run.records[0][1].bytes_down

    (messages, size), (with_recovery, larger) = traffic(), traffic(min_clients=5)
    assert with_recovery == messages + 2
    assert size < larger < 1.0001 * size


def attacked(monkeypatch, cheat, rounds=1):
    coalition = Coalition(monkeypatch, cheat)
    run = federate(rounds=rounds, intercept=coalition, check=False, **JOB, **SMALL)
    opened = coalition.opened(rounds)
    assert len(opened) <= 1
    assert all(len(who) >= JOB["min_clients"] - 1 for who in opened)
    return run, coalition, list(opened)


def test_a_coalition_that_follows_the_protocol_reads_the_sum_of_the_others(monkeypatch):
    run, coalition, opened = attacked(monkeypatch, lambda *sent: None)
    mean = np.average([run.sent[client][1] for client in HONEST], 0, np.take(run.samples, HONEST))
    assert opened == [HONEST]
    assert np.corrcoef(coalition.opened(1)[HONEST], mean)[0, 1] > 0.9999


def declare_absent(coalition, sender, receiver, message):
    return LOST if (sender, step_of(message)) == (ABSENT, (Contribution, Stream.LOSS, 1)) else None


def test_an_upload_that_is_declared_absent_stays_closed_with_all_the_others(monkeypatch):
    _, coalition, opened = attacked(monkeypatch, declare_absent)
    assert (len(coalition.uploads[1]), opened) == (6, [])


def test_nor_do_the_others_seeds_open_anything(monkeypatch):
    def cheat(coalition, sender, receiver, message):
        if isinstance(message, GiveUp) and receiver != ABSENT:
            return Unmask()
        return declare_absent(coalition, sender, receiver, message)

    _, coalition, opened = attacked(monkeypatch, cheat)
    assert (len(coalition.seeds), opened) == (7, [])
    assert not coalition.seeds[ABSENT]


@pytest.mark.parametrize("after", [Stream.RANGES, Stream.LOSS], ids=["the opening", "the seeds"])
def test_no_client_goes_through_a_round_twice(after, monkeypatch):
    def cheat(coalition, sender, receiver, message):
        return Participants(as_numbers(range(ABSENT))) if step_of(message) == (Total, after, 1) else None

    run, coalition, _ = attacked(monkeypatch, cheat)
    assert all("sent a Participants message out of turn" in str(run.errors[client]) for client in HONEST)
    assert len(coalition.uploads[1]) == (6 if after == Stream.LOSS else 0)


def showing(rolls):
    def cheat(coalition, sender, receiver, message):
        if isinstance(message, Participants):
            return Participants(as_numbers(rolls[receiver]))
        if step_of(message) == (Total, Stream.RANGES, 1):
            return coalition.forged(receiver, message, ranges=0.05, samples=1000)
        return None

    return cheat


@pytest.mark.parametrize("seed", range(12))
def test_different_rolls_for_different_clients(seed, monkeypatch):
    """Five clients are shown themselves, or all but one of them are. The others are shown whatever has them on it."""
    rng = np.random.default_rng(seed)

    def roll_with(*members):
        others = [client for client in rng.permutation(7).tolist() if client not in members]
        return sorted([*members, *others][: rng.integers(5, 7)])

    group = roll_with(COLLUDER)
    rolls = {client: group if client in group else roll_with(client) for client in range(7)}
    honest = tuple(client for client in group if client != COLLUDER)
    if seed % 2:
        rolls[honest[0]] = list(range(7))
    _, coalition, opened = attacked(monkeypatch, showing(rolls))
    assert (len(coalition.uploads[1]), opened) == (6, [] if seed % 2 else [honest])


@pytest.mark.parametrize("roll", [[0, 1, 2, 3], [0, 1, 2, 2, 2], [0, 1, 2, 7, 8], [4, 3, 2, 1, 0], []], ids=str)
def test_a_roll_that_is_short_or_padded_gets_no_upload(roll, monkeypatch):
    run, coalition, _ = attacked(monkeypatch, showing(dict.fromkeys(range(7), roll)))
    assert not coalition.uploads[1]
    assert isinstance(run.errors[0], IntegrityError)


def test_an_earlier_rounds_seed_opens_nothing(monkeypatch):
    def cheat(coalition, sender, receiver, message):
        if (sender, step_of(message)) == (ABSENT, (*RELEASE, 2)):
            coalition.seeds[ABSENT].pop()  # as if it had never been sent
            return Seed(2, coalition.seeds[ABSENT][0])
        return None

    run, _, opened = attacked(monkeypatch, cheat, rounds=2)
    assert opened == []
    assert all(isinstance(run.errors[client], IntegrityError | PeerError) for client in range(7))
    assert (run.models[0].weights == run.after[0][1]).all()


@pytest.mark.parametrize("in_place_of", [Participants, Total])
def test_a_request_for_seeds_is_refused_before_the_upload(in_place_of, monkeypatch):
    def cheat(coalition, sender, receiver, message):
        return Unmask() if isinstance(message, in_place_of) and (step_of(message) or [1])[-1] else None

    run, coalition, _ = attacked(monkeypatch, cheat)
    assert not coalition.seeds
    assert "Unmask message out of turn" in str(run.errors[0])


def test_the_arbiter_cannot_give_the_last_round_up_for_some_and_not_for_others():
    """Those that it deceived do not get a majority, or do not verify."""

    def intercept(sender, receiver, message):
        if receiver in (0, 2) and step_of(message) == (Total, Stream.LOSS, 2):
            return GiveUp(None)
        return LOST if sender in (0, 2) and step_of(message) == (*CLOSING, 3) else None

    run = federate(rounds=2, intercept=intercept, check=False, **JOB)
    assert set(run.errors) - {ARBITER} == {0, 2}
    assert run.agree({1, 3, 4, 5, 6})


def test_a_client_that_catches_up_learns_how_many_rounds_were_given_up():
    stall = Stall(0, STEPS[0], 1, 6)
    kill = dies({3}, STEPS[2], 3)
    run = federate(rounds=9, update=slowly, intercept=lambda *sent: stall(*sent) or kill(*sent), check=False, **JOB)
    assert (given_up(run, 0), run.executors[0].state.given_up) == ([], 1)


def test_a_client_that_got_the_last_model_from_another_counts_toward_the_majority():
    stall, kill = Stall(0, STEPS[0], 1, 4), dies({3}, CLOSING, 5)
    run = federate(4, 4, intercept=lambda *sent: stall(*sent) or kill(*sent), min_clients=3, pairwise=True, check=False)
    assert list(run.errors) == [3]
    assert run.agree(range(3))


def test_a_client_with_a_half_precision_model_comes_back(monkeypatch):
    def write(model, flat):
        model.weights[:] = flat[:] = flat.astype(np.float16)

    monkeypatch.setattr(FlatModel, "write", write)
    assert federate(rounds=9, update=slowly, intercept=Stall(0, STEPS[0], 2, 4), **JOB).agree(range(7))
