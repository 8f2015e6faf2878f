"""A trainer that has died, and one that is only slow, on real FATE. tests/deploy/test_sites.py has default settings."""

import os
import re
import signal
import time
from functools import partial

import pytest

from federatedml import FlasheError
from federatedml.framework.wire import Pace
from federatedml.nn import SecureFedAVGClient
from federatedml.nn.training import _linked
from tests.nn.real import rows, run, same, small_model, state, trainer


@pytest.fixture(autouse=True)
def _quick_heartbeats(monkeypatch):
    monkeypatch.setattr(_linked, "Pace", partial(Pace, heartbeat=0.5))


def job(logs, in_round_2, expendable=1, **args):
    """`in_round_2` is what each client does there, beside training."""

    def client(ctx, number, emit):
        class Trainer(SecureFedAVGClient):
            def on_federation(self, ctx, aggregator, *rest, **more):
                if aggregator.round == 1:
                    in_round_2.get(number, lambda: None)()
                super().on_federation(ctx, aggregator, *rest, **more)

        trainer(ctx, model := small_model(), rows(number), kind=Trainer, round_timeout=3600, **args).train()
        return state(model)

    return run(logs, client, expendable=expendable)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def named_in(logs):
    found = {
        log.stem: re.findall(r"WARNING (.*) has shown no sign of life", log.read_text()) for log in logs.glob("*.log")
    }
    return {name: parties for name, parties in found.items() if parties}


def test_a_dead_client_is_named_at_every_party_even_one_that_is_training_and_silence_timeout_ends_the_job(tmp_path):
    with pytest.raises(FlasheError):
        job(tmp_path, {1: lambda: time.sleep(60), 2: die}, silence_timeout=6)
    assert named_in(tmp_path) == {name: ["host 10001"] for name in ("arbiter-9998", "guest-9999", "host-10000")}
    ending = "PeerError: host 10001 sent nothing in round 2, which needs 3 clients, and has shown no sign of life"
    assert ending in (tmp_path / "arbiter-9998.log").read_text()


def test_with_dropouts_the_others_go_on_without_the_dead_and_wait_for_the_slow(tmp_path):
    results = job(tmp_path, {1: lambda: time.sleep(9), 2: die}, silence_timeout=5, min_clients=2)
    assert same([results[0], results[1]])
    assert re.findall(r"round \d/3: .*?(\d) of 3", (tmp_path / "guest-9999.log").read_text()) == ["3", "2", "2"]
    assert {party for parties in named_in(tmp_path).values() for party in parties} == {"host 10001"}


def test_a_client_that_was_only_paused_is_heard_again(tmp_path):
    def freeze():
        if not os.fork():
            time.sleep(5)
            os.kill(os.getppid(), signal.SIGCONT)
            os._exit(0)
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGSTOP)
        time.sleep(2)

    job(tmp_path, {2: freeze}, expendable=0)
    assert "arbiter 9998" not in named_in(tmp_path).get("host-10001", [])  # it was itself that did not listen
    assert "host 10001 is heard again" in (tmp_path / "guest-9999.log").read_text()
