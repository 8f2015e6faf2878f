"""One faulty client. With `min_clients` the job goes on without it, and either way it is the one that is named."""

import re
from dataclasses import replace

import numpy as np
import pytest

from federatedml import IntegrityError
from federatedml.encoding import Tensor
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Contribution, Snapshot, Total, Weights, _link, encode
from federatedml.framework.wire._messages import Abort
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies, slowly
from tests.framework.client.test_tampering import altered, shifted
from tests.framework.memory import LOST, Died, federate, gaussian, step_of
from tests.framework.wire.faulty import Cloud

READY, RANGES, PIECE, LOSS = STEPS
SIZE = 1_000_000  # three pieces


def flipped(message):
    data = bytearray(encode(message, checked=True))
    data[len(data) // 2] ^= 16
    return bytes(data)


def second_piece(change):
    return lambda piece: change(piece) if 0 < piece.ciphertext.header.start < SIZE // 2 else None


FAULTS = {
    "garbage for its answer to the roll": (READY, lambda here: b"garbage"),
    "garbage for its ranges": (RANGES, lambda offer: b"garbage"),
    "garbage for a piece": (PIECE, second_piece(lambda piece: b"garbage")),
    "a piece left out": (PIECE, second_piece(lambda piece: LOST)),
    "its last piece left out": (PIECE, lambda piece: LOST if piece.ciphertext.header.start > SIZE // 2 else None),
    "an Abort": (LOSS, lambda offer: Abort("all must stop")),
    "a message out of turn": (RANGES, lambda offer: Total(offer.ciphertext, 0, 0, (), None)),
    "a wrong key id in its ranges": (RANGES, lambda offer: altered(offer, key_id=bytes(8))),
    "a wrong key id in a piece": (PIECE, lambda piece: altered(piece, key_id=bytes(8))),
    "another client's name": (PIECE, lambda piece: altered(piece, senders=0b10)),
    "too few ranges": (RANGES, lambda offer: altered(offer, np.zeros(8, int), length=8)),
    "too many pieces announced": (LOSS, lambda offer: replace(offer, pieces=10**9)),
    "a stale offer of a billion pieces": (RANGES, lambda offer: replace(altered(offer, round_index=1), pieces=10**9)),
    "a bit flipped in its ranges": (RANGES, flipped),
    "a bit flipped in a piece": (PIECE, second_piece(flipped)),
}


def with_fault(step, change, culprit=0, **args):
    def intercept(sender, receiver, message):
        return change(message) if (sender, step_of(message)) == (culprit, (*step, 2)) else None

    noise = np.random.default_rng(0).standard_normal(SIZE, np.float32)
    return federate(
        4,
        3,
        update=lambda j, i: noise * (j + i),
        tensors=[Tensor("w", (SIZE,))],
        intercept=intercept,
        check=False,
        **args,
    )


def assert_went_on_without(culprit, run, caplog):
    others = tuple(client for client in sorted(run.models) if client != culprit)
    assert set(run.errors) <= {culprit}
    assert run.agree(others)
    assert run.records[others[0]][max(run.records[others[0]])].participants == others
    assert set(re.findall(r"(?:guest|host) \d+", caplog.text)) == {run.executors[culprit].plan.parties.name(culprit)}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_job_goes_on_without_it(fault, caplog):
    run = with_fault(*FAULTS[fault], min_clients=3)
    assert_went_on_without(0, run, caplog)
    assert "guest 9999" in str(run.errors[0])
    assert max(run.error(2, client=1), run.error(3, client=1)) < 1e-3


@pytest.mark.parametrize(
    "fault", [fault for fault in FAULTS if "wrong key" in fault or "left out" in fault or "few" in fault]
)
def test_where_all_are_needed_the_job_fails_in_its_name(fault):
    run = with_fault(*FAULTS[fault])
    assert re.findall(r"(?:guest|host) \d+", str(run.errors[ARBITER])) == ["guest 9999"]


def test_damaged_positions(caplog):
    run = with_fault(
        RANGES, lambda offer: replace(offer, positions=offer.positions[:-9]), 2, min_clients=3, top_percent=1
    )
    assert_went_on_without(2, run, caplog)


@pytest.mark.extras
def test_a_cut_connection_at_the_arbiter(caplog, monkeypatch):
    monkeypatch.setattr(_link, "_LINGER", 1)
    cloud = Cloud()

    def update(client, round_index):
        if (client, round_index) == (1, 2):
            cloud.down.add((1, ARBITER))
        return gaussian(client, round_index)

    run = federate(4, 2, update=update, connect=cloud.connect, min_clients=3, round_timeout=2, check=False)
    cloud.end()
    assert_went_on_without(1, run, caplog)


@pytest.mark.parametrize(
    ("kind", "damage"),
    [
        (Weights, flipped),
        (Weights, lambda piece: LOST),
        (Snapshot, lambda head: replace(head, pieces=0)),
        (Snapshot, lambda head: replace(head, donor=0)),
    ],
    ids=["a flipped bit", "a piece left out", "no pieces", "another's name"],
)
def test_a_damaged_snapshot_costs_its_donor_and_not_the_client_that_waits_for_it(kind, damage, caplog):
    stall, donors = Stall(0, READY, 2, 4), []

    def intercept(sender, receiver, message):
        stall(sender, receiver, message)
        if isinstance(message, Total) and message.donor is not None and not donors:
            donors.append(message.donor)
        return damage(message) if isinstance(message, kind) and [sender] == donors else None

    run = federate(5, 16, update=slowly, intercept=intercept, min_clients=3, check=False)
    assert list(run.errors) == donors
    assert run.agree(set(range(5)) - set(donors))
    assert f"going on without a client: host {9999 + donors[0]}" in caplog.text


@pytest.mark.parametrize("how", ["dies", "says so"])
@pytest.mark.parametrize(("clients", "needed", "dead"), [(3, 2, {2}), (5, 4, {2}), (4, 3, set())])
def test_a_client_that_leaves_after_the_last_sum(clients, needed, dead, how, caplog):
    earlier = dies(dead, READY, 1)

    def intercept(sender, receiver, message):
        if (sender, step_of(message)) == (1, (Contribution, Stream.CLOSING, 3)):
            raise Died if how == "dies" else KeyboardInterrupt
        earlier(sender, receiver, message)

    run = federate(clients, 2, intercept=intercept, min_clients=needed, check=False)
    assert set(run.errors) == {1, *dead}
    assert run.error(2) < 1e-3
    assert "host 10000" in caplog.text


def test_a_well_formed_upload_with_a_wrong_tag_stops_the_job_and_both_causes_are_named():
    run = with_fault(PIECE, lambda piece: shifted(piece, 1), min_clients=3)
    assert set(run.errors) == {ARBITER, 0, 1, 2, 3}
    assert isinstance(run.errors[1], IntegrityError)
    assert re.search(r"the arbiter altered it.*or a client sent a wrong upload", str(run.errors[1]))
