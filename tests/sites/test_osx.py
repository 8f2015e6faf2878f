"""Through FATE's real OSX client, and a stand-in for the server."""

import os
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import torch
from fate.arch.federation import FederationEngine

from federatedml import FlasheError
from federatedml.federation import FateEngine, parties_of
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Lane, Pace, ReliableChannel
from tests.nn.real import rows, run, same, small_model, state, trainer

pytestmark = pytest.mark.extras


@contextmanager
def serving(*without_route):
    command = [sys.executable, Path(__file__).with_name("osx.py"), *without_route]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            conf = {"federation.osx.host": "127.0.0.1", "federation.osx.port": int(server.stdout.readline())}
            yield lambda party: {"federation_engine": FederationEngine.OSX, "federation_conf": conf}
        finally:
            server.kill()


@pytest.fixture(scope="module")
def osx():
    with serving("10001") as engine:
        yield engine


def client(ctx, number, emit):
    torch.manual_seed(0)  # so that the leader makes no difference
    trainer(ctx, model := small_model(), rows(number)).train()
    return state(model)


def test_a_job_ends_with_the_standalone_engines_model(osx, tmp_path):
    results = run(tmp_path, client, 2, engine=osx)
    assert same([results[0], results[1], run(tmp_path, client, 2)[0]])


def test_a_missing_route_fails_the_job_with_osxs_reason(osx, tmp_path):
    with pytest.raises(FlasheError, match=r"E0000000500, 'no router info': see that its route table has party 10001"):
        run(tmp_path, client, 3, engine=osx)


def test_a_receiver_that_stops_pulling_gets_only_probes_and_keeps_no_repeats(osx, tmp_path):
    pace, message = Pace(first_rate=2**30, patience=0.05, ack_delay=0.02, heartbeat=0.5), os.urandom(17_000_000)

    def sender(ctx, number, emit):
        engine, sizes = FateEngine(ctx), []
        push = engine.push
        engine.push = lambda peer, tag, frame: (sizes.append(len(frame)), push(peer, tag, frame))
        with closing(ReliableChannel(engine, *parties_of(ctx), 60, pace)) as channel:
            channel.send(ARBITER, Lane.BULK, message)
            assert channel.receive([ARBITER], Lane.CONTROL, 60)
        return sizes

    def receiver(ctx):
        engine, is_pulling = FateEngine(ctx), threading.Event()
        pull = engine.pull
        engine.pull = lambda peer, tag: is_pulling.wait() and pull(peer, tag)
        with closing(ReliableChannel(engine, *parties_of(ctx), 60, pace)) as channel:
            time.sleep(4)
            is_pulling.set()
            assert channel.receive([0], Lane.BULK, 60)[1] == message
            time.sleep(1.5)
            kept = [key for key in ctx.federation._message_cache if ".open" not in key]
            channel.send(0, Lane.CONTROL, b"done")
            channel.flush(10)
        return kept

    results = run(tmp_path, sender, 1, receiver, engine=osx)
    assert sum(results[0]) < 1.01 * len(message)
    assert len(results[0]) > 25  # so it did send again
    assert len(results[ARBITER]) <= 1  # a heartbeat's repeat goes with the next pull
