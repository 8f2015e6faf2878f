"""Jobs over real brokers, one at each site, which listen on loopback only."""

import multiprocessing
import re
import subprocess
import time
from contextlib import ExitStack, suppress
from urllib.parse import quote

import psutil
import pytest
import requests
import torch
from fate.arch.federation import FederationEngine

from federatedml.aggregation import SecureAggregatorClient, SecureAggregatorServer
from federatedml.deploy.servers import LocalBroker
from federatedml.framework.job import ARBITER
from federatedml.nn import SecureFedAVGClient, SecureFedAVGServer
from tests.nn.real import rows, run, same, small_model, state, trainer

pytestmark = pytest.mark.extras

SITES = {0: "9999", 1: "10000", 2: "10001", ARBITER: "9998"}


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    brokers = {party: LocalBroker(tmp_path_factory.mktemp("broker")) for party in SITES}
    with ExitStack() as stack:
        for broker in brokers.values():
            stack.callback(broker.kill)
            broker.start()
        for broker in brokers.values():
            broker.wait()
            family = [
                one
                for top in broker.processes
                for one in (psutil.Process(top.pid), *psutil.Process(top.pid).children(True))
            ]
            assert {c.laddr.ip for one in family for c in one.net_connections() if c.status == "LISTEN"} <= {
                "127.0.0.1",
                "::1",
            }
        yield brokers


def api(broker, path, method="get"):
    reply = requests.request(
        method, f"http://127.0.0.1:{broker.management_port}/api/{path}", auth=("guest", "guest"), timeout=60
    )
    reply.raise_for_status()
    return reply.json() if reply.content else None


@pytest.fixture(autouse=True)
def _clean(brokers):
    yield
    clean(brokers)


def clean(brokers):
    """As Flow does after a task."""
    for broker in brokers.values():
        for vhost in api(broker, "vhosts"):
            if vhost["name"] != "/":
                api(broker, f"vhosts/{vhost['name']}", "delete")


def over(brokers, mode="replication", **connection):
    """Each party's arguments for FATE's `create_context`."""

    def engine(party):
        own = brokers[party if mode == "replication" else ARBITER]
        options = {
            "route_table": {SITES[number]: broker.address for number, broker in brokers.items()},
            "mng_port": own.management_port,
            "base_user": own.USER,
            "base_password": own.PASSWORD,
            "mode": mode,
            "max_message_size": 2**20,
            "rabbitmq_run": {},
            "connection": connection,
        }
        conf = {
            "federation.rabbitmq": options,
            **{f"federation.rabbitmq.{key}": value for key, value in own.address.items()},
        }
        return {"federation_engine": FederationEngine.RABBITMQ, "federation_conf": conf}

    return engine


def wide_model(width=60_000):
    return torch.nn.Sequential(torch.nn.Linear(8, width), torch.nn.ReLU(), torch.nn.Linear(width, 2))


def job(
    logs, engine, epochs, model=small_model, before_round=lambda *_: None, clients=3, on_event=lambda *_: None, **args
):
    """Each client's participants by round."""

    def client(ctx, number, emit):
        seen = {}

        class Watched(SecureFedAVGClient):
            def on_federation(self, ctx, aggregator, *args, **kwargs):
                before_round(number, aggregator.round + 1, emit)
                super().on_federation(ctx, aggregator, *args, **kwargs)
                seen[aggregator.round] = aggregator.last_round.participants

        made = trainer(ctx, model(), rows(number, count=16), {"num_train_epochs": epochs}, kind=Watched, **args)
        made.train()
        assert type(ctx.federation).__name__ == "RabbitmqFederation"
        return state(made.model), seen

    results = run(logs, client, clients, on_event=on_event, engine=engine)
    assert same([results[client][0] for client in range(clients)])
    return [results[client][1] for client in range(clients)]


def test_a_programs_sums_lose_nothing_when_each_party_ends_with_its_last_call(brokers, tmp_path):
    def client(ctx, number, emit):
        aggregator = SecureAggregatorClient(round_timeout=60)
        aggregator.dh_exchange(ctx, range(3))
        return [aggregator.secure_aggregate(ctx, torch.full((size,), number + 0.5)).sum().item() for size in sizes]

    def arbiter(ctx):
        for _ in sizes:
            SecureAggregatorServer(range(3)).secure_aggregate(ctx)

    sizes = [3, 100_000, 1]
    results = run(tmp_path, client, 3, arbiter, engine=over(brokers))
    assert [results[client] for client in range(3)] == [[13.5, 450_000, 4.5]] * 3


@pytest.mark.parametrize("mode", ["client", "replication"])
def test_a_job_with_messages_of_several_frames_and_a_second_run(mode, brokers, tmp_path):
    def client(ctx, number, emit):
        made = trainer(ctx, wide_model(), rows(number), min_clients=2 if mode == "client" else 3)
        made.train()
        made.train()
        return state(made.model), made.aggregator.last_round

    def arbiter(ctx):
        server = SecureFedAVGServer(ctx)
        server.train()
        server.train()

    results = run(tmp_path, client, 3, arbiter, engine=over(brokers, mode))
    states, last_rounds = zip(*(results[client] for client in range(3)), strict=True)
    assert same(states)
    assert (last_rounds[0].round, last_rounds[0].participants) == (3, (0, 1, 2))
    assert last_rounds[0].bytes_up > 2**20


def test_thirty_starts_in_a_row(brokers, tmp_path):
    for _ in range(30):
        assert job(tmp_path, over(brokers), 1, clients=2) == [{1: (0, 1)}] * 2
        clean(brokers)


def sent_by(broker):
    """All that its sockets have sent, by the kernel's count."""
    listing = subprocess.check_output(
        ["ss", "-tinH", "state", "established", f"( sport = :{broker.port} )"], text=True, timeout=30
    )
    return dict(re.findall(r"(\S+)\n.*?bytes_sent:(\d+)", listing))


def test_a_100_mb_update_crosses_each_hop_about_once(brokers, tmp_path):
    """Each hop is a connection of its own, from a broker to another or to a party."""
    counts, have_first_weights = [], multiprocessing.Barrier(3, timeout=300)

    def client(ctx, number, emit):
        model = small_model()
        model.register_parameter("bulk", torch.nn.Parameter(torch.zeros(45_000_000)))

        class Counting(SecureFedAVGClient):
            def on_federation(self, ctx, aggregator, *args, **kwargs):
                have_first_weights.wait()
                before = {party: sent_by(brokers[party]) for party in (number, ARBITER)}
                super().on_federation(ctx, aggregator, *args, **kwargs)
                emit((aggregator.last_round.bytes_up, before, {party: sent_by(brokers[party]) for party in before}))

        trainer(ctx, model, rows(number), {"num_train_epochs": 1}, kind=Counting, min_clients=2).train()

    run(tmp_path, client, on_event=lambda party, event: counts.append(event), engine=over(brokers))
    ratios = [
        (int(sent) - int(before[party].get(connection, 0))) / size
        for size, before, after in counts
        for party in after
        for connection, sent in after[party].items()
    ]
    print("each connection's bytes, in uploads:", sorted(round(ratio, 3) for ratio in ratios if ratio > 0.1))
    assert min(size for size, *_ in counts) > 10**8
    assert sum(ratio > 0.99 for ratio in ratios) >= 3 * 4  # a client's upload and its sum, on two hops each
    assert max(ratios) <= 1.2


def test_epochs_far_longer_than_the_heartbeat(brokers, tmp_path):
    seen = job(tmp_path, over(brokers, heartbeat=2), 2, before_round=lambda *_: time.sleep(10))
    assert seen == [{1: (0, 1, 2), 2: (0, 1, 2)}] * 3


def cut(broker):
    for connection in api(broker, "connections"):
        with suppress(requests.HTTPError):  # it may have closed meanwhile
            api(broker, f"connections/{quote(connection['name'], safe='')}", "delete")


def pausing(in_round):
    def before_round(client, round_index, emit):
        if (client, round_index) == (1, in_round):
            time.sleep(6)  # until the broker lists its connections
            emit("now")

    return before_round


def test_a_client_whose_connections_are_cut_reconnects(brokers, tmp_path):
    def on_event(party, event):
        assert api(brokers[1], "connections")
        cut(brokers[1])
        is_cut.set()

    def before_round(client, round_index, emit):
        pausing(2)(client, round_index, emit)
        assert round_index < 4 or is_cut.wait(60)  # or on a busy machine the job could end first

    is_cut = multiprocessing.get_context("fork").Event()
    seen = job(tmp_path, over(brokers), 12, wide_model, before_round, on_event=on_event, min_clients=2)
    assert "failed and is tried again" in (tmp_path / "host-10000.log").read_text()
    assert seen[0][12] == (0, 1, 2)


@pytest.mark.parametrize("party", [1, ARBITER], ids=["a client's", "the arbiter's"])
def test_a_broker_that_is_killed_and_started_again_is_ridden_out(party, brokers, tmp_path):
    def restart(*_):
        brokers[party].kill()
        brokers[party].start()
        brokers[party].wait()

    seen = job(tmp_path, over(brokers), 4, wide_model, pausing(2), on_event=restart)
    assert seen == [dict.fromkeys(range(1, 5), (0, 1, 2))] * 3


def test_the_others_go_on_while_a_clients_broker_is_down_and_it_catches_up(brokers, tmp_path):
    def before_round(client, round_index, emit):
        time.sleep(0.5)
        emit((client, round_index))

    def on_event(party, event):
        if event == (0, 2):
            brokers[1].kill()
        if event == (0, 6):
            brokers[1].start()

    seen = job(
        tmp_path, over(brokers), 70, small_model, before_round, on_event=on_event, min_clients=2, round_timeout=10
    )
    brokers[1].wait()
    assert (seen[0][4], seen[0][70]) == ((0, 2), (0, 1, 2))
