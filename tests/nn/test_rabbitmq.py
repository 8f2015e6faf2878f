"""A job over a real broker, which listens on loopback only."""

import os
import signal
import socket
import subprocess
import time
from contextlib import ExitStack

import psutil
import pytest
import torch
from fate.arch.federation import FederationEngine

from federatedml.deploy.flow import free_port
from tests.nn.real import rows, run, same, state, trainer

pytestmark = pytest.mark.extras


def start(stack, command, environment, log):
    process = subprocess.Popen(
        command, env=environment, stdout=log, stderr=log, stdin=subprocess.DEVNULL, start_new_session=True
    )
    stack.callback(process.wait, 30)
    stack.callback(os.killpg, process.pid, signal.SIGKILL)
    return process


def wait_for(port, process):
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.3)
    pytest.fail(f"{process.args[0]} did not start")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    home = tmp_path_factory.mktemp("rabbitmq")
    amqp, management, distribution, epmd = (free_port() for _ in range(4))
    (home / "plugins").write_text("[rabbitmq_management,rabbitmq_federation].")
    (home / "rabbitmq.conf").write_text(
        f"listeners.tcp.1 = 127.0.0.1:{amqp}\nmanagement.tcp.ip = 127.0.0.1\nmanagement.tcp.port = {management}\n"
    )
    environment = {
        "PATH": os.defpath,
        "HOME": str(home),
        "LANG": "C.UTF-8",
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": str(epmd),
        "RABBITMQ_NODENAME": "flashe@localhost",
        "RABBITMQ_DIST_PORT": str(distribution),
        "RABBITMQ_CONFIG_FILE": str(home / "rabbitmq.conf"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(home / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(home / "data"),
        "RABBITMQ_LOG_BASE": str(home / "logs"),
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-kernel inet_dist_use_interface {127,0,0,1} -start_epmd false",
    }
    with ExitStack() as stack, (home / "output.log").open("w") as log:
        wait_for(epmd, start(stack, ["epmd"], environment, log))
        server = start(stack, ["/usr/lib/rabbitmq/bin/rabbitmq-server"], environment, log)
        wait_for(amqp, server)
        wait_for(management, server)
        family = psutil.Process(server.pid).children(recursive=True)
        listening = {c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"}
        assert listening == {"127.0.0.1"}
        yield amqp, management


@pytest.mark.parametrize("mode", ["client", "replication"])
def test_a_job_over_rabbitmq(mode, broker, tmp_path):
    address = {"host": "127.0.0.1", "port": broker[0]}
    options = {
        "route_table": {str(party): address for party in range(9998, 10002)},
        "mng_port": broker[1],
        "base_user": "guest",
        "base_password": "guest",
        "mode": mode,
        "max_message_size": 2**20,
        "rabbitmq_run": {},
        "connection": {},
    }
    conf = {"federation.rabbitmq": options, **{f"federation.rabbitmq.{key}": value for key, value in address.items()}}

    def client(ctx, number, emit):
        model = torch.nn.Sequential(torch.nn.Linear(8, 60_000), torch.nn.ReLU(), torch.nn.Linear(60_000, 2))
        made = trainer(ctx, model, rows(number), min_clients=2 if mode == "client" else 3)
        made.train()
        return state(model), made.aggregator.last_round, type(ctx.federation).__name__

    results = run(tmp_path, client, engine={"federation_engine": FederationEngine.RABBITMQ, "federation_conf": conf})
    states, last_rounds, engines = zip(*(results[client] for client in range(3)), strict=True)
    assert set(engines) == {"RabbitmqFederation"}
    assert same(states)
    assert (last_rounds[0].round, last_rounds[0].participants) == (3, (0, 1, 2))
    assert last_rounds[0].bytes_up > 2**20
