import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from federatedml import PeerError
from federatedml.encoding import Layout
from federatedml.framework.arbiter import _attendance
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Contribution, Piece, Ready, Roster, Snapshot, Total
from federatedml.secureprotol.span import Stream
from tests.encoding.top import select
from tests.framework.memory import TENSORS, Died, federate, gaussian, pause, step_of

TIMEOUT = 60
STEPS = [(Ready, None), (Contribution, Stream.RANGES), (Piece, Stream.UPDATE), (Contribution, Stream.LOSS)]


def dies(who, step, round_index=2):
    def intercept(sender, receiver, message):
        if sender in who and step_of(message) == (*step, round_index):
            raise Died

    return intercept


class Stall:
    """Holds a client at one step until the arbiter has closed a round."""

    def __init__(self, who, step, round_index, until):
        self.who, self.at, self.until, self.go = who, (*step, round_index), until, threading.Event()

    def __call__(self, sender, receiver, message):
        if step_of(message) in [(Total, Stream.LOSS.of_upload(attempt), self.until) for attempt in (0, 1)]:
            self.go.set()
        if sender == self.who and step_of(message) == self.at:
            assert pause(100 * TIMEOUT, self.go.is_set)


def slowly(client, round_index):
    pause(5 + client / 100)  # at one instant, a client that has come back would race the others to the arbiter
    return gaussian(client, round_index)


@pytest.mark.parametrize("step", STEPS[1:])
def test_by_default_a_silent_client_fails_the_job_by_name(step):
    run = federate(intercept=dies({1}, step), round_timeout=TIMEOUT, check=False)
    for party in (ARBITER, 0, 2):
        assert isinstance(run.errors[party], PeerError)
        assert "host 10000 sent nothing" in str(run.errors[party])
    assert (run.models[0].weights == run.after[0][1]).all()


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("victim", [0, 2, 3])
def test_the_others_get_their_exact_mean(victim, step):
    run = federate(4, 3, intercept=dies({victim}, step), min_clients=3, round_timeout=TIMEOUT, check=False)
    others = tuple(client for client in range(4) if client != victim)
    assert list(run.errors) == [victim]
    assert run.records[1][2].participants == run.records[1][3].participants == others
    assert max(run.error(2, client=1), run.error(3, client=1)) < 1e-3
    assert run.records[1][2].loss == pytest.approx(np.average(np.add(others, 1), weights=np.take(run.samples, others)))
    assert run.agree(others)


@settings(max_examples=30)
@given(
    st.sets(st.integers(1, 5), max_size=3), st.sampled_from(STEPS), st.sampled_from(["single", "double"]), st.booleans()
)
def test_sparse_rounds_with_random_absences(absent, step, masking, precompute):
    args = {"top_percent": 10, "masking": masking, "precompute": precompute, "min_clients": 3, "round_timeout": TIMEOUT}
    run = federate(6, 1, intercept=dies(absent, step, 1), check=False, **args)
    present = [client for client in range(6) if client not in absent]
    updates = [run.sent[j][1] * select(Layout(TENSORS), run.sent[j][1].astype(np.float32), 10) for j in present]
    assert set(run.errors) == absent
    np.testing.assert_allclose(run.models[0].weights, np.average(updates, 0, np.take(run.samples, present)), atol=1e-5)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(("heavy_samples", "heavy_scale"), [(10**6, 1), (10**8, 1), (100, 1e5)])
@pytest.mark.parametrize("args", [{}, {"clipping": "aciq"}], ids=str)
def test_a_heavy_client_that_drops_out_does_not_drown_the_others(args, heavy_samples, heavy_scale, step):
    samples = [100, 120, 140, heavy_samples]

    def update(client, round_index):
        return gaussian(client, round_index) * (heavy_scale if (client, round_index) == (3, 2) else 1)

    run = federate(4, 3, update=update, samples=samples, intercept=dies({3}, step), min_clients=3, check=False, **args)
    assert list(run.errors) == [3]
    assert max(run.error(2), run.error(3)) < 1e-3


def test_clients_may_drop_out_of_a_round_that_is_being_done_again():
    first, second = dies({0}, STEPS[2]), dies({4}, (Contribution, Stream.LOSS.of_upload(1)))
    run = federate(5, 2, intercept=lambda *sent: first(*sent) or second(*sent), min_clients=3, check=False)
    assert (set(run.errors), run.records[1][2].participants) == ({0, 4}, (1, 2, 3))
    assert run.error(2, client=1) < 1e-3


def test_the_leader_may_die():
    leader = set()
    kill = dies(leader, STEPS[0], 1)

    def intercept(sender, receiver, message):
        if isinstance(message, Roster):
            leader.add(message.leader)
        kill(sender, receiver, message)

    run = federate(intercept=intercept, min_clients=2, round_timeout=TIMEOUT, check=False)
    assert set(run.errors) == leader
    assert run.agree(set(range(3)) - leader)


def test_too_few_fail_the_job():
    run = federate(4, intercept=dies({1, 2}, STEPS[0]), min_clients=3, round_timeout=TIMEOUT, check=False)
    assert "host 10000, host 10001 sent nothing" in str(run.errors[0])


def test_a_client_that_stops_with_an_error_is_not_waited_for():
    run = federate(update=lambda j, i: gaussian(j, i) * (np.nan if j == 2 else 1), min_clients=2, check=False)
    assert list(run.errors) == [2]
    assert run.records[0][2].participants == (0, 1)


def test_a_dead_client_is_waited_for_once_and_its_mail_is_bounded(monkeypatch):
    waits, real = [], _attendance.Link.receive

    def receive(link, peers, lane, *until):
        got = real(link, peers, lane, *until)
        if got is None:
            waits.append(link.me)
        return got

    monkeypatch.setattr(_attendance.Link, "receive", receive)
    unread = []
    for rounds in (5, 25):
        waits.clear()
        run = federate(3, rounds, intercept=dies({2}, STEPS[0]), min_clients=2, round_timeout=TIMEOUT, check=False)
        assert waits == [ARBITER, ARBITER]  # the timeout, and a short grace in the next round
        unread.append(sum(len(queue) for queue in run.network.queues.values()))
    assert unread[0] == unread[1] < 12


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("until", [2, 5], ids=["just late", "rounds behind"])
@pytest.mark.parametrize("args", [{}, {"top_percent": 10}, {"clipping": "aciq"}], ids=str)
def test_a_late_client_catches_up_and_takes_part_again(args, until, step):
    run = federate(
        3, 16, update=slowly, intercept=Stall(0, step, 2, until), min_clients=2, round_timeout=TIMEOUT, **args
    )
    assert [run.records[1][i].participants for i in (2, until, 16)] == [(1, 2), (1, 2), (0, 1, 2)]
    assert run.agree(range(3))
    assert args or max(run.error(i, client=1) for i in range(1, 17)) < 1e-3
    assert any(record.loss is None for record in run.records[0].values()) == (until > 2)


@pytest.mark.parametrize("stalls_in", [2, 4])
def test_a_client_that_sleeps_through_the_end_still_gets_the_model(stalls_in):
    assert federate(3, 4, intercept=Stall(2, STEPS[0], stalls_in, 4), min_clients=2, round_timeout=TIMEOUT).agree(
        range(3)
    )


def test_a_donor_may_die_too():
    stall, dead = Stall(0, STEPS[0], 2, 4), []

    def intercept(sender, receiver, message):
        if isinstance(message, Snapshot) and message.round_index and not dead:
            dead.append(sender)
            raise Died
        stall(sender, receiver, message)

    run = federate(4, 16, update=slowly, intercept=intercept, min_clients=2, round_timeout=TIMEOUT, check=False)
    assert list(run.errors) == dead
    assert run.agree(set(range(4)) - set(dead))


def test_a_returning_client_gets_its_snapshot_only_once_it_waits_for_one():
    """Sent any sooner, a slow client would have two rounds to train before its next deadline."""
    stall, order = Stall(0, STEPS[0], 2, 5), []

    def intercept(sender, receiver, message):
        stall(sender, receiver, message)
        if (sender, step_of(message)) == (0, (*STEPS[0], 3)):
            pause(20)
            order.append("blocked")
        if isinstance(message, Snapshot) and message.round_index and receiver == 0:
            order.append("snapshot")

    federate(3, 20, update=slowly, intercept=intercept, min_clients=2, round_timeout=TIMEOUT)
    assert order == ["blocked", "snapshot"]
