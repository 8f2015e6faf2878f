"""How many round trips each kind of round waits for: its time on a distant link less that on a near one, in trips."""

import json
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fate.arch import Context

from federatedml.bench._federated import A_CALL, Contender, barrier_for, link_of, new_model, run_parties, step_of, train
from federatedml.deploy.processes import Emit, local_parties
from federatedml.encoding import Step
from federatedml.framework.arbiter import start_arbiter
from federatedml.framework.client import Origin, Trained, TrainerHooks, start_client
from federatedml.framework.job import ARBITER, Settings, Site
from federatedml.nn.model import TorchModel
from federatedml.secureprotol.identity import Identity

ROUND_TRIP = 0.5  # seconds, which is far more than a round of this small model takes by itself
_CLIENTS, _PARAMETERS = 4, 4096
_PRIVACY = {"privacy": {"epsilon": 3, "delta": 1e-5, "clip": 1}}
_DROPOUTS = {"min_clients": _CLIENTS - 1}
_KINDS: dict[str, Contender] = {
    "Dense, the default": ("flashe", {}),
    "clipping: aciq": ("flashe", {"clipping": "aciq"}),
    "top_percent: 10": ("flashe", {"top_percent": 10}),
    "rank: 4": ("flashe", {"rank": 4}),
    "Dropouts allowed": ("flashe", _DROPOUTS),
    "Dropouts allowed, pairwise: true": ("flashe", {**_DROPOUTS, "pairwise": True}),
    "Distributed noise": ("flashe", _PRIVACY),
    "Distributed noise, dropouts allowed": ("flashe", {**_PRIVACY, **_DROPOUTS}),
    "A program's call": (A_CALL, {}),
    "FATE secure_aggregate": ("secure_aggregate", {}),
}


class _Line:
    """Delays every frame that this party gives the standalone engine, be it ours or FATE's own."""

    delay = 0.0

    def __init__(self, ctx: Context) -> None:
        engine = vars(ctx.federation)["_federation"]
        self._push, engine.push_bytes = engine.push_bytes, self._push_later

    def _push_later(self, *args: Any, **kwargs: Any) -> None:
        if self.delay:
            threading.Timer(self.delay, self._push, args, kwargs).start()
        else:
            self._push(*args, **kwargs)


def count_round_trips(repeats: int) -> dict[str, float]:
    """From when all clients have trained until the last holds the new model. Each is a median, and is not rounded."""
    barrier, delays = barrier_for(_CLIENTS), [0, *[0, ROUND_TRIP / 2] * repeats]

    def main(ctx: Context, party: int, emit: Emit) -> dict[str, list[float]]:
        line, seconds = _Line(ctx), {name: list[float]() for name in _KINDS}
        for number, (name, (aggregator, args)) in enumerate(_KINDS.items()):
            model, own = new_model(_PARAMETERS), ctx.sub_ctx(f"kind{number}")
            if "privacy" in args:
                step = _private_step(own, party, model, args, len(delays), site)
            else:
                step = step_of(own, party, model, aggregator, args, len(delays))
            for index, line.delay in enumerate(delays):
                train(model)
                barrier.wait()
                started = time.monotonic()
                step(index)
                seconds[name].append(time.monotonic() - started)
                barrier.wait()
            line.delay = 0
        return seconds

    with tempfile.TemporaryDirectory(prefix="flashe-") as folder:
        site = _pinning_site(Path(folder))
        results = run_parties(_CLIENTS, main)
    slowest = {name: np.max([results[client][name] for client in range(_CLIENTS)], axis=0) for name in _KINDS}
    return {name: statistics.median(times[2::2] - times[1::2]) / ROUND_TRIP for name, times in slowest.items()}


def _pinning_site(folder: Path) -> Site:
    """Noise is distributed only among sites that pin each other's keys."""
    ids = [client.party_id for client in local_parties(_CLIENTS).clients]
    keys = {party_id: Identity.create(folder / f"{party_id}.key").public for party_id in ids}
    (folder / "site.yaml").write_text(json.dumps({"private_key": "{party_id}.key", "trusted_keys": keys}))
    return Site.load(folder / "site.yaml")


def _private_step(
    ctx: Context, party: int, model: torch.nn.Module, args: Mapping[str, Any], rounds: int, site: Site
) -> Callable[[int], object]:
    if party == ARBITER:
        arbiter = start_arbiter(link_of(ctx))
        return lambda index: arbiter.aggregate()
    settings = Settings.parse("flashe", args).with_rounds("steps", 1, 10)
    hooks = TrainerHooks(begin_privately=lambda plan, all_rows: 1.0)
    client = start_client(link_of(ctx), settings, rounds, TorchModel(model), 100, site, None, hooks)
    return lambda index: client.aggregate(
        Trained(None, Origin.NOISY, Step(np.zeros(_PARAMETERS), 10, lambda mean: train(model)))
    )
