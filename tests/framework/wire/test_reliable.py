"""The link, on an engine that fails."""

import mmap
import os
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from federatedml import FlasheError
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Bye, FaultError, Lane, Link, ReliableChannel, _link, _reliable
from federatedml.framework.wire._frames import PAIR, Frame, Pace, Window, messages_in
from federatedml.framework.wire._peer import Peer
from federatedml.framework.wire._spool import Allowance, Outgoing, Spool, Turns
from tests.framework.memory import federate, parties
from tests.framework.wire.faulty import QUICK, Cloud, FaultyEngine


@pytest.fixture
def pair():
    """A cloud, and the arbiter's and a client's channels over it."""
    cloud = Cloud()
    with cloud.connect(parties(1), ARBITER) as arbiter, cloud.connect(parties(1), 0) as client:
        yield cloud, arbiter, client
    cloud.end()


@pytest.fixture(scope="module")
def right_models():
    return {needed: federate(min_clients=needed).models[0].weights for needed in (2, 3)}


@pytest.mark.parametrize(
    "seeds",
    [range(20), *(pytest.param(range(at, at + 250), marks=pytest.mark.extras) for at in range(20, 1020, 250))],
    ids=str,
)
def test_whatever_is_lost_late_or_repeated_a_job_ends_with_the_right_model(seeds, right_models, monkeypatch):
    monkeypatch.setattr(_link, "_LINGER", 1)  # in step with the quick pace

    def job(seed):
        cloud, needed = Cloud.drawn(seed), 2 + seed % 2
        try:
            run = federate(connect=cloud.connect, min_clients=needed)
        finally:
            cloud.end()
        return [seed for model in run.models.values() if (model.weights != right_models[needed]).any()]

    with ThreadPoolExecutor(5) as pool:
        assert not [seed for wrong in pool.map(job, seeds) for seed in wrong]


def test_the_engine_really_races_on_first_use():
    engine = FaultyEngine(Cloud(), ARBITER)
    with engine.opening:
        engine.push(0, "0", b"frame")
    engine.push(0, "1", b"frame")
    assert not engine.cloud.frames


def test_a_message_that_waits_to_share_a_frame_is_never_lost_or_overtaken(pair):
    _, arbiter, client = pair
    for second, lane in [(b"small", Lane.CONTROL), (os.urandom(50_000), Lane.CONTROL), (b"piece", Lane.BULK)]:
        client.pair_next()
        client.send(ARBITER, Lane.CONTROL, b"first")
        client.send(ARBITER, lane, second)
        assert arbiter.receive([0], Lane.CONTROL, 60)[1] == b"first"
        assert arbiter.receive([0], lane, 60)[1] == second
    for wait in (lambda: client.receive([ARBITER], Lane.BULK, 0), lambda: client.flush(9), lambda: client.hand_over(9)):
        client.pair_next()
        client.send(ARBITER, Lane.CONTROL, b"alone")
        wait()
        assert arbiter.receive([0], Lane.CONTROL, 60)[1] == b"alone"
    with pytest.raises(FlasheError, match="damaged"):
        messages_in(PAIR, bytes([9, 0, 0, 0, 0, 0, 0, 0, 1]))


def test_messages_of_any_size_keep_their_order_in_each_lane(pair):
    cloud, arbiter, client = pair
    cloud.lost = cloud.late = cloud.repeated = cloud.failing = 0.1
    sizes = [1, 4095, 4096, 4097, 50_000, 7]
    sent = {lane: [os.urandom(size) for size in sizes] for lane in Lane}
    for control, bulk in zip(*sent.values(), strict=True):
        client.send(ARBITER, Lane.BULK, bulk)
        client.send(ARBITER, Lane.CONTROL, control)
    assert [arbiter.receive([0], Lane.CONTROL, 60)[1] for _ in sizes] == sent[Lane.CONTROL]
    assert [arbiter.receive([0], Lane.BULK, 0)[1] for _ in sizes] == sent[Lane.BULK]
    assert arbiter.receive([0], Lane.BULK, 0.1) is None


@pytest.mark.extras
def test_the_engine_never_holds_more_than_a_window_though_nobody_reads():
    cloud, patient = Cloud(), replace(QUICK, patience=30)
    with cloud.connect(parties(1), 0, patient) as client:
        for _ in range(200):
            client.send(ARBITER, Lane.BULK, bytes(4096))
        time.sleep(0.2)
        with cloud.connect(parties(1), ARBITER, patient) as arbiter:
            client.flush(60)
            assert sum(arbiter.receive([0], Lane.BULK, 0) is not None for _ in range(201)) == 200
    assert 4096 < cloud.most_unread < 5 * 4096


def test_a_quiet_link_keeps_sending_both_ways(pair):
    cloud, *_ = pair
    deadline = time.monotonic() + 60
    while min(Counter({0: 0, ARBITER: 0, **Counter(push[0] for push in list(cloud.pushed))}).values()) < 3:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_send_that_cannot_be_delivered_is_reported_as_that_and_arrives_once_the_link_is_back(pair):
    cloud, arbiter, client = pair
    link = Link(client, parties(1), 0, timeout=0.3)
    cloud.down.add((0, ARBITER))
    link.send(Bye())
    with pytest.raises(FlasheError, match="a message to arbiter 1 could not be delivered"):
        link.expect(Bye)
    cloud.down.clear()
    assert arbiter.receive([0], Lane.CONTROL, 60)
    client.flush(60)
    assert client.trouble(ARBITER) is None


def test_an_engine_that_keeps_failing_is_named(pair):
    cloud, _, client = pair
    cloud.failing = 1
    link = Link(client, parties(1), 0, timeout=0.3)
    link.send(Bye())
    with pytest.raises(FlasheError, match="sending fails with ConnectionResetError"):
        link.expect(Bye)


@pytest.mark.parametrize(
    "frame", [b"", b"junk" * 9, Frame(7).to_bytes(), Frame(1, before=999).to_bytes(), Frame(acknowledged=99).to_bytes()]
)
def test_a_damaged_frame_is_its_senders_fault(frame):
    cloud = Cloud()
    cloud.arrive((0, ARBITER, "0"), frame)
    with cloud.connect(parties(1), ARBITER) as arbiter, pytest.raises(FaultError, match="guest 9999 sent bad bytes"):
        arbiter.receive([0], Lane.CONTROL, 60)


@pytest.mark.parametrize(
    ("opening", "message"), [(lambda peer: 1 / 0, "could not open"), (lambda peer: time.sleep(2), "did not open")]
)
def test_opening_has_a_deadline_and_names_the_peer(opening, message):
    engine = FaultyEngine(Cloud(), 0)
    engine.open = opening
    with pytest.raises(FlasheError, match=f"{message} the link to arbiter 1"):
        ReliableChannel(engine, parties(1), 0, 0.5)


def test_spools_share_their_memory_and_overflow_to_disk_in_order():
    allowance, items = Allowance(100), [os.urandom(size) for size in (60, 60, 30, 500, 10)]
    first, second = Spool(allowance), Spool(allowance)
    for item in items:
        first.append(item)
        second.append(item)
        assert allowance.bytes_left >= 0
    assert [first.popleft() for _ in items] == [second.popleft() for _ in items] == items
    assert (allowance.bytes_left, first._file) == (100, None)


def test_however_long_a_link_was_down_a_batch_is_repeated_within_two_minutes():
    window, now = Window(Pace()), 0
    window.add([Frame(Lane.BULK, data=bytes(Pace.frame_bytes))], 0)
    for _ in range(20):
        assert window.repeat_at - now < 120
        window.repeat(now := window.repeat_at)


def test_a_failure_of_our_own_is_raised_and_not_put_down_to_the_peer(pair, monkeypatch):
    _, _, client = pair
    monkeypatch.setattr(Peer, "_frames", lambda peer: 1 / 0)
    client.send(ARBITER, Lane.CONTROL, b"message")
    with pytest.raises(FlasheError, match="this end of the link with arbiter 1 failed: ZeroDivisionError") as raised:
        client.receive([ARBITER], Lane.CONTROL, 5)
    assert "division by zero" not in _link._for_peers(raised.value)


def test_a_message_for_many_peers_is_held_once_and_a_backlog_goes_to_disk():
    outgoing, messages = Outgoing(budget=250_000), [os.urandom(100_000) for _ in range(5)]
    kept = [[outgoing.keep(message) for _ in range(3)] for message in messages]
    assert all(first is last and first == message for (first, _, last), message in zip(kept, messages, strict=True))
    assert [isinstance(copies[0].obj, mmap.mmap) for copies in kept] == [False, False, True, True, True]
    del kept
    assert not isinstance(outgoing.keep(messages[0]).obj, mmap.mmap)


def test_a_pusher_that_is_stuck_does_not_keep_the_others_waiting():
    turns, release = Turns(), threading.Event()

    def stuck():
        with turns.taken(0.05):
            release.wait(30)

    threads = [threading.Thread(target=stuck) for _ in range(2)]
    for thread in threads:
        thread.start()
    with turns.taken(0.05):
        assert all(thread.is_alive() for thread in threads)
    release.set()


def test_large_batches_that_are_lost_both_ways_at_once_still_arrive(pair):
    """Each side's word of what it lacks then waits behind its own lost frames."""
    cloud, arbiter, client = pair
    arrive, lost = cloud.arrive, set()
    cloud.arrive = lambda key, frame: arrive(key, frame) if len(frame) < 4000 or key in lost else lost.add(key)
    arbiter.send(0, Lane.BULK, down := os.urandom(30_000))
    client.send(ARBITER, Lane.BULK, up := os.urandom(30_000))
    assert (client.receive([ARBITER], Lane.BULK, 60)[1], arbiter.receive([0], Lane.BULK, 60)[1]) == (down, up)
    assert len(lost) > 10


def test_an_engine_whose_push_returns_at_once_is_given_a_bounded_amount_for_all_peers(monkeypatch):
    monkeypatch.setattr(_reliable, "Allowance", lambda: Allowance(most_in_flight=40_000))
    cloud, patient, everyone = Cloud(), replace(QUICK, patience=30, heartbeat=60), parties(20)
    arbiter = ReliableChannel(FaultyEngine(cloud, ARBITER), everyone, ARBITER, 5, patient)
    for peer in range(20):
        arbiter.send(peer, Lane.BULK, bytes(50_000))
    time.sleep(0.3)
    clients = [ReliableChannel(FaultyEngine(cloud, peer), everyone, peer, 5, patient) for peer in range(20)]
    arbiter.hand_over(60)  # after which the process may end
    assert all(client.receive([ARBITER], Lane.BULK, 0) for client in clients)
    assert 40_000 <= cloud.most_unread < 40_000 + 5 * 4096
    with ThreadPoolExecutor(21) as pool:
        list(pool.map(ReliableChannel.close, [arbiter, *clients]))
    cloud.end()
