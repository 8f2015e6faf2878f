"""The aggregation step on a real FATE federation, with no training around it."""

import itertools
import multiprocessing
import resource
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
import torch
from fate.arch import Context
from fate.ml.aggregator import SecureAggregatorClient, SecureAggregatorServer

from federatedml import aggregation
from federatedml.bench.timing import aes_floor, spread
from federatedml.deploy.processes import Emit, Federation, local_parties
from federatedml.federation import FateEngine, parties_of
from federatedml.framework.job import ARBITER, STOCK_AGGREGATORS, Settings, Site
from federatedml.framework.wire import Link, ReliableChannel
from federatedml.heap import return_freed_memory
from federatedml.nn.aggregators import AggregatorClient, AggregatorServer
from federatedml.nn.model import TorchModel
from federatedml.nn.ranks import Ranks

Contender = tuple[str, Mapping[str, Any]]  # an aggregator and its arguments

A_CALL = "call"  # in place of an aggregator: `federatedml.aggregation`, with FLASHE
_DEADLINE = 1800


def time_steps(contenders: Mapping[str, Contender], parameters: int, clients: int, rounds: int) -> dict[str, Any]:
    """A step lasts from when all clients have trained until the last holds the new model.

    The contenders take turns in one set of processes, after a round each to warm up. After each turn the
    arbiter times the `floor`, while the clients wait.
    """
    barrier = barrier_for(clients)

    def main(ctx: Context, party: int, emit: Emit) -> dict[str, list[Any]]:
        model = new_model(parameters if party != ARBITER else 1)
        pushed = _count_pushed_bytes(ctx)
        steps = {
            name: step_of(ctx.sub_ctx(f"contender{index}"), party, model, *contenders[name], rounds + 1)
            for index, name in enumerate(contenders)
        }
        times: dict[str, list[Any]] = {name: [] for name in (*steps, "floor")}
        for index in range(rounds + 1):
            for name, step in steps.items():
                train(model)
                barrier.wait()
                started, cpu, before = time.monotonic(), time.thread_time(), sum(pushed)
                step(index)
                times[name].append((started, time.monotonic(), time.thread_time() - cpu, sum(pushed) - before))
                barrier.wait()
                if party == ARBITER:
                    times["floor"].append(aes_floor(parameters))
                barrier.wait()
        return times

    results = run_parties(clients, main)
    summary: dict[str, Any] = {"floor": spread(results[ARBITER]["floor"])}
    for name in contenders:
        each_round = list(zip(*(results[client][name][1:] for client in range(clients)), strict=True))
        summary[name] = {
            "step": spread([max(one[1] for one in times) - min(one[0] for one in times) for times in each_round]),
            "client_cpu": spread([cpu for times in each_round for _, _, cpu, _ in times]),
        }
        if contenders[name][0] not in STOCK_AGGREGATORS:  # FATE sends a large value as a table, which is not counted
            summary[name]["bytes"] = max(sent for *_, sent in each_round[-1])
    return summary


def measure_memory(contender: Contender, parameters: int, clients: int, rounds: int = 2) -> dict[str, Any]:
    """Each side's `peak` resident bytes, and the `extra` private bytes that aggregation took, in set-up and rounds."""
    barrier = barrier_for(clients)

    def main(ctx: Context, party: int, emit: Emit) -> tuple[int, int, float]:
        model = new_model(parameters if party != ARBITER else 1)
        with _watching_private_memory(0.01 if party == ARBITER else clients / 500) as extra:
            step, setup_cpu = step_of(ctx, party, model, *contender, rounds), time.process_time()
            for index in range(rounds):
                train(model)
                step(index)
        barrier.wait()  # a client may decrypt for minutes after the arbiter is done
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, extra(), setup_cpu

    results = run_parties(clients, main)
    arbiter_peak, arbiter_extra, arbiter_cpu = results.pop(ARBITER)
    client_peak, client_extra, client_cpu = map(max, zip(*results.values(), strict=True))
    return {
        "client_peak": client_peak,
        "client_extra": client_extra,
        "arbiter_peak": arbiter_peak,
        "arbiter_extra": arbiter_extra,
        "setup_cpu": max(client_cpu, arbiter_cpu),
    }


def measure_frozen(trained: int, frozen_bytes: int, rounds: int) -> dict[str, Any]:
    """Two clients' set-up bytes and extra memory with a frozen base, and their rounds with it and without, in turns."""
    barrier = barrier_for(2)

    def main(ctx: Context, party: int, emit: Emit) -> dict[str, Any]:
        models = {name: new_model(trained if party != ARBITER else 1) for name in ("base", "no base")}
        layers = 0 if party == ARBITER else 256
        models["base"].extend(torch.nn.Parameter(torch.ones(frozen_bytes // 4 // layers), False) for _ in range(layers))
        links: list[Link] = []
        seconds: dict[str, list[float]] = {name: [] for name in models}
        with _watching_private_memory() as extra:
            steps = {
                name: step_of(ctx.sub_ctx(f"contender{index}"), party, model, "flashe", {}, rounds + 1, links)
                for index, (name, model) in enumerate(models.items())
            }
            setup_bytes = links[0].bytes_moved
            for index, name in itertools.product(range(rounds + 1), steps):
                train(models[name])
                barrier.wait()
                started = time.monotonic()
                steps[name](index)
                barrier.wait()
                seconds[name].append(time.monotonic() - started)
        return {"setup_bytes": setup_bytes, "extra": extra(), **{name: spread(seconds[name][1:]) for name in steps}}

    results = run_parties(2, main)
    return {**results[0], "extra": max(results[client]["extra"] for client in range(2))}


def barrier_for(clients: int) -> threading.Barrier:
    return multiprocessing.get_context("fork").Barrier(clients + 1, timeout=_DEADLINE)


def run_parties(clients: int, main: Callable[[Context, int, Emit], Any]) -> dict[int, Any]:
    with tempfile.TemporaryDirectory(prefix="flashe-") as logs:
        return Federation(local_parties(clients), Path(logs), _DEADLINE).run(main)


def new_model(parameters: int) -> torch.nn.ParameterList:
    """Nearly all of it is one wide matrix, as in the paper's CNN."""
    return torch.nn.ParameterList(
        map(torch.nn.Parameter, [torch.zeros(128, parameters // 128), torch.zeros(parameters % 128)])
    )


@torch.no_grad()
def train(model: torch.nn.Module) -> None:
    torch.seed()
    for parameter in model.parameters():
        for part in parameter.view(-1).split(2**16) if parameter.requires_grad else ():
            part += torch.randn(len(part)) / 1000


def step_of(
    ctx: Context,
    party: int,
    model: torch.nn.Module,
    aggregator: str,
    args: Mapping[str, Any],
    rounds: int,
    links: list[Link] | None = None,
) -> Callable[[int], None]:
    """Set an aggregator up, and return what runs one round of it."""
    models = () if party == ARBITER else (model,)
    if aggregator in STOCK_AGGREGATORS:
        stock = (
            SecureAggregatorServer(ctx) if party == ARBITER else SecureAggregatorClient(ctx, None, "weighted_mean", 100)
        )
        return lambda index: stock.model_aggregation(ctx.indexed_ctx(index), *models)
    if aggregator == A_CALL:
        return _call(ctx, party, model, args)
    link = link_of(ctx)
    if links is not None:
        links.append(link)
    settings = Settings.parse(aggregator, args)
    ours: Any = (
        AggregatorServer(ctx, link)
        if party == ARBITER
        else AggregatorClient(ctx, link, Ranks(), settings, rounds, TorchModel(model), 100, Site())
    )

    def step(index: int) -> None:
        ours.model_aggregation(ctx, *models)
        link.flush()

    return step


def link_of(ctx: Context) -> Link:
    where = (*parties_of(ctx), _DEADLINE)
    return Link(ReliableChannel(FateEngine(ctx), *where), *where)


def _call(ctx: Context, party: int, model: torch.nn.Module, args: Mapping[str, Any]) -> Callable[[int], None]:
    """Like a trainer's step, it ends with the mean in the model."""
    ranks = [ctx.guest.rank, *ctx.hosts.ranks]
    if party == ARBITER:
        server = aggregation.SecureAggregatorServer(ranks)
        return lambda index: server.secure_aggregate(ctx)
    client = aggregation.SecureAggregatorClient(**args)
    client.dh_exchange(ctx, ranks)

    def step(index: int) -> None:
        means = client.secure_aggregate(ctx, model.parameters(), weight=100)
        for parameter, mean in zip(model.parameters(), means, strict=True):
            parameter.detach().copy_(mean)

    return step


def _count_pushed_bytes(ctx: Context) -> list[int]:
    """The sizes of the frames that this party gives the standalone engine from now on."""
    engine, sizes = vars(ctx.federation)["_federation"], list[int]()
    push = engine.push_bytes

    def counting(v: bytes, *args: Any, **kwargs: Any) -> None:
        sizes.append(len(v))
        push(v, *args, **kwargs)

    engine.push_bytes = counting
    return sizes


@contextmanager
def _watching_private_memory(pause: float = 0.01) -> Iterator[Callable[[], int]]:
    """Samples memory that no file backs. The standalone engine maps its queues, which are not ours."""
    process, done = psutil.Process(), threading.Event()

    def private() -> int:
        memory = process.memory_info()
        return int(memory.rss - getattr(memory, "shared", 0))

    return_freed_memory()  # or the freed pages that we inherited would be reused, and not count
    before = peak = private()

    def watch() -> None:
        nonlocal peak
        while not done.wait(pause):
            peak = max(peak, private())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield lambda: peak - before
    finally:
        done.set()
