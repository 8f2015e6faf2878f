"""No two clients succeed with different models."""

from dataclasses import replace

import pytest

from federatedml import ConfigError, IntegrityError
from federatedml.framework.arbiter import _aggregator, add
from federatedml.framework.client.door._relay import Relay
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Contribution, Piece, Snapshot, Total, decode
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies, slowly
from tests.framework.client.test_tampering import TwoSums, shifted
from tests.framework.memory import Died, federate, gaussian, step_of


def succeeded(run):
    return [client for client in run.models if client not in run.errors]


@pytest.mark.parametrize("until", [4, 12], ids=["mid-run", "in the last round"])
@pytest.mark.parametrize("args", [{}, {"verify": False}, {"scheme": "plain"}], ids=str)
def test_a_donors_wrong_snapshot_is_caught(args, until, monkeypatch):
    send = Relay.send

    def send_another_model(relay, snapshot, size, parts):
        send(relay, snapshot, size, [*parts[:-1], 0 * parts[-1]] if snapshot.round_index else parts)

    monkeypatch.setattr(Relay, "send", send_another_model)
    run = federate(3, 12, update=slowly, intercept=Stall(0, STEPS[0], 2, until), min_clients=2, check=False, **args)
    assert isinstance(run.errors.get(0), IntegrityError | ConfigError)
    assert not succeeded(run) or run.agree(succeeded(run))
    assert max(run.after[0]) == 2


def test_a_snapshot_of_a_sum_that_only_its_donor_was_shown(monkeypatch):
    """In the last round client 3 gets another sum than 0 to 2, and its model goes to client 4."""
    stall, cheat = Stall(4, STEPS[0], 1, 3), TwoSums(range(4), 3)

    def intercept(sender, receiver, message):
        stall(sender, receiver, message)
        if (sender, step_of(message)) == (3, (Contribution, Stream.CLOSING, 4)):
            raise Died
        return cheat(sender, receiver, message)

    monkeypatch.setattr(_aggregator.secrets, "choice", lambda present: 3)
    run = federate(5, 3, intercept=intercept, min_clients=3, check=False)
    assert run.agree([3, 4])
    assert not run.agree([0, 4])
    assert isinstance(run.errors[4], IntegrityError)


def test_without_verification_the_arbiter_still_cannot_leave_two_models():
    """It hands each client three times its own update, and then three times its own hashes."""
    own = {}

    def intercept(sender, receiver, message):
        if not (step := step_of(message)) or step[1] not in (Stream.UPDATE, Stream.CLOSING):
            return None
        own[sender, step[1]] = message
        if sender != ARBITER:
            return None
        mine = own[receiver, step[1]].ciphertext
        copies = [type(mine)(mine.header._replace(senders=1 << client), mine.body) for client in range(3)]
        return replace(message, ciphertext=sum(copies[1:], copies[0]))

    job = {"samples": [100] * 3, "update": lambda client, round_index: (-1) ** client * gaussian(0, 1)}
    run = federate(rounds=1, scheme="fv", verify=False, intercept=intercept, check=False, **job)
    assert not run.agree(range(3))
    assert not succeeded(run)


def test_without_verification_it_takes_a_majority_to_vouch_for_the_model():
    """The arbiter alters the last sum for two of four clients, and then sums each pair's hashes alone."""
    closing = {}

    def intercept(sender, receiver, message):
        if step_of(message) == (Contribution, Stream.CLOSING, 2):
            closing[sender] = Piece(message.ciphertext, message.tag)
        if step_of(message) == (Total, Stream.CLOSING, 2):
            pair = add(closing[receiver], closing[receiver ^ 1])
            return replace(message, ciphertext=pair.ciphertext, tag=pair.tag)
        return shifted(message, 1000) if receiver > 1 and isinstance(message, Piece) else None

    run = federate(4, 1, min_clients=3, verify=False, intercept=intercept, check=False)
    assert not run.agree(range(4))
    assert not succeeded(run)


def test_the_arbiter_sees_nothing_in_the_proofs():
    """Clients with one model send unrelated bytes, and under `plain` a hash that only they can make."""

    def proofs(**args):
        log = federate(**args).network.log
        closing = [m for _, _, data in log if step_of(m := decode(data)) == (Contribution, Stream.CLOSING, 3)]
        return {offer.ciphertext.body.tobytes() for offer in closing}

    assert len(proofs()) == 3
    assert len(proofs(scheme="plain") | proofs(scheme="plain")) == 2


def test_a_client_that_has_uploaded_takes_no_snapshot_in_place_of_its_sum():
    """Or it could help one sum of the last round come about, and then vouch for another."""

    def intercept(sender, receiver, message):
        return Snapshot(2, 0, 1) if (receiver, step_of(message)) == (1, (Total, Stream.LOSS, 2)) else None

    run = federate(intercept=intercept, min_clients=2, check=False)
    assert "sent a Snapshot message out of turn" in str(run.errors[1])


def test_the_arbiter_fails_if_no_client_succeeds():
    def drift(model, client, round_index):
        model.digests = lambda kinds: {"own": bytes([client])} if "late" in kinds else {}

    run = federate(train=drift, intercept=dies({2}, STEPS[0], 1), min_clients=2, check=False)
    assert "the clients differ in own" in str(run.errors[ARBITER])
