"""The whole protocol on threads and an in-memory channel.

Time is simulated: it stands still while any party works, and jumps to the next deadline once all wait.
"""

import atexit
import copy
import hashlib
import json
import shutil
import tempfile
import threading
from collections import defaultdict, deque
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from federatedml.aggregation._settings import settings_of
from federatedml.encoding import Layout, Step, Tensor
from federatedml.framework.arbiter import CallServer, start_arbiter
from federatedml.framework.client import (
    Caller,
    Mean,
    Origin,
    Resume,
    Tally,
    Trained,
    TrainerHooks,
    agree_on_checkpoint,
    start_client,
)
from federatedml.framework.job import ARBITER, Parties, Party, Settings, Site
from federatedml.framework.wire import Contribution, Link, Piece, Ready, Seed, Total, Wish, decode, encode
from federatedml.secureprotol.identity import Identity

TENSORS = (Tensor("w", (50, 100)), Tensor("b", (7,)))
SIZE = 5007


class FlatModel:
    """The simplest `Model`: one NumPy vector, and arrays by name for buffers and other state."""

    def __init__(self, tensors):
        self.tensors = tuple(tensors)
        layout = Layout(self.tensors)
        self.weights = np.zeros(layout.size, layout.dtype)
        self.buffers = {one.name: np.zeros(one.shape, one.dtype) for one in self.tensors if one.kind == "buffer"}
        self.frozen = np.ones(sum(one.size for one in self.tensors if one.kind == "frozen"), layout.dtype)

    def names(self, *kinds):
        return {tensor.name for tensor in self.tensors if tensor.kind in kinds}

    def byte_size(self, names):
        return sum(map(len, self.dump(names)))

    def dump(self, names):
        return [array.view(np.uint8) for array in (self.weights, self.frozen)[: 1 + ("frozen" in names)] if names]

    def load(self, names, read):
        for raw in self.dump(names):
            raw[:] = read(len(raw))

    def read(self, flat, less=0):
        flat[:] = self.weights - less

    def write(self, flat):
        self.weights[:] = flat

    def read_buffers(self):
        return copy.deepcopy(self.buffers)

    def write_buffers(self, buffers):
        self.buffers = {name: buffers[name].copy() for name in self.buffers}

    def digests(self, kinds, names=None):
        arrays = {"weights": self.weights, **self.buffers} if "parameter" in kinds else {}
        arrays |= {"frozen": self.frozen} if "frozen" in kinds and len(self.frozen) else {}
        return {name: hashlib.sha256(array.tobytes()).digest() for name, array in arrays.items()}


LOST = object()  # what an interceptor returns for a message that never arrives


class Died(BaseException):
    """Ends a party with no word to the others."""


class Network:
    def __init__(self, intercept=None):
        self.queues, self.changed, self.log = defaultdict(deque), threading.Condition(), []
        self.intercept = intercept  # (sender, receiver, message) -> another message or bytes, or None to leave it
        self.dead = set()
        self.now, self.parties, self._waits = 0.0, set(), {}

    def wait(self, me, ready, timeout):
        """Returns what `ready` gives, once that is true or the time is up."""
        with self.changed:
            self._waits[me] = ready, self.now + timeout
            while not (found := ready()) and self.now < self._waits[me][1]:
                if not self._jump():
                    self.changed.wait()
            del self._waits[me]
            return found

    def leave(self, me):
        with self.changed:
            self.parties.remove(me)
            self.changed.notify_all()

    def _jump(self):
        waits = self._waits.values()
        if len(waits) < len(self.parties) or any(ready() or deadline <= self.now for ready, deadline in waits):
            return False
        self.now = min(deadline for _, deadline in waits)
        self.changed.notify_all()
        return True


_this = threading.local()


def pause(seconds, until=lambda: False):
    """Holds the calling party, in simulated time."""
    return _this.network.wait(_this.me, until, seconds)


@dataclass
class Endpoint:
    network: Network
    me: int

    def send(self, peer, lane, data):
        if self.me in self.network.dead:
            return
        try:
            changed = self.network.intercept and self.network.intercept(self.me, peer, decode(data))
        except Died:
            self.network.dead.add(self.me)
            raise
        if changed is LOST:
            return
        if changed:
            data = changed if isinstance(changed, bytes) else encode(changed)
        data = bytes(data)
        with self.network.changed:
            self.network.log.append((self.me, peer, data))
            self.network.queues[self.me, peer, lane].append(data)
            self.network.changed.notify_all()

    def receive(self, peers, lane, timeout):
        def ready():
            return [peer for peer in peers if self.network.queues[peer, self.me, lane]]

        senders = self.network.wait(self.me, ready, timeout)
        return (senders[0], self.network.queues[senders[0], self.me, lane].popleft()) if senders else None

    def flush(self, patience):
        pass

    def trouble(self, peer):
        return None

    def quiet(self, peer):
        return None


def parties(clients, arbiter="1", job="job"):
    listed = [Party("host" if client else "guest", str(9999 + client)) for client in range(clients)]
    return Parties(job, tuple(listed), Party("arbiter", arbiter))


@cache
def pinned_site():
    """One file for all, with a key for each of eight parties."""
    folder = Path(tempfile.mkdtemp(prefix="flashe-"))
    atexit.register(shutil.rmtree, folder)
    keys = {str(party): Identity.create(folder / f"{party}.key").public for party in range(9999, 10007)}
    (folder / "site.yaml").write_text(json.dumps({"private_key": "{party_id}.key", "trusted_keys": keys}))
    return Site.load(folder / "site.yaml")


def gaussian(client, round_index, size=SIZE):
    return np.random.default_rng([client, round_index]).normal(0, 0.01, size)


def step_of(message):
    """A message's kind, stream and round, or None for one that names no round."""
    if isinstance(message, Ready | Seed):
        return type(message), None, message.round_index
    if isinstance(message, Contribution | Piece | Total):
        return type(message), message.ciphertext.header.stream, message.ciphertext.round_index
    return None


@dataclass
class Run:
    network: Network
    samples: list
    models: dict = field(default_factory=dict)
    executors: dict = field(default_factory=dict)
    errors: dict = field(default_factory=dict)
    signatures: dict = field(default_factory=dict)
    records: dict = field(default_factory=lambda: defaultdict(dict))  # by client, then round
    after: dict = field(default_factory=lambda: defaultdict(dict))  # each client's model after each round
    owed: dict = field(default_factory=lambda: defaultdict(dict))  # by round, then client: what it holds back
    sent: dict = field(default_factory=lambda: defaultdict(dict))  # and its update in that round
    results: dict = field(default_factory=lambda: defaultdict(list))  # of each client's calls

    def error(self, round_index, client=0):
        """The relative L2 distance of a round's step from the float64 weighted mean of those present."""
        present = self.records[client][round_index].participants
        weights = [self.samples[j] for j in present]
        mean = np.average([self.sent[j][round_index] for j in present], axis=0, weights=weights)
        step = self.after[client][round_index].astype(float) - self.after[client][round_index - 1]
        return np.linalg.norm(step - mean) / (np.linalg.norm(mean) or 1)

    def agree(self, clients):
        if self.results:
            return len({repr([[one.tobytes() for one in call] for call in self.results[j]]) for j in clients}) == 1
        return len({self.models[client].weights.tobytes() for client in clients}) == 1


def private_steps(gradient_of=lambda client: np.zeros(SIZE)):
    """Distributed noise. Each round adds the mean gradient to the weights, and every site expects 10 rows."""

    def step(model, client, round_index):
        return Step(gradient_of(client), 10, lambda mean: np.add(model.weights, mean, model.weights, casting="unsafe"))

    privacy = {"epsilon": 3, "delta": 1e-5, "clip": 0.5}
    return {"update": lambda *_: 0, "step": step, "privacy": privacy, "step_rows": 10, "pinned": True}


def scored(rows, loss):
    return Tally(rows, {"loss": Mean(rows * loss, rows)})


def federate(
    clients=3, rounds=2, scheme="flashe", update=gaussian, tensors=TENSORS, intercept=None, arbiter="1", job="job",
    odd=None, sites=None, start=None, samples=None, train=None, connect=None, check=True, step=None, step_rows=8,
    validate=None, stop=lambda client, round_index: False, keeps_best=False, fit=None, resume=None,
    pinned=False, stored=lambda client: None, metrics=None, metric="loss", calls=None, noise=lambda client: 2.0,
    **args,
):  # fmt: skip
    """Run a job. `odd` holds what one client does otherwise: its `args`, `tensors` or `rounds`.

    `connect(parties, me)` opens another channel than ours.
    A round adds `update(client, round)` to the weights, and then calls `train(model, client, round)`.
    `fit(model, client, total_of)` takes two sums before round 1. `resume` lists the rounds that all have kept.
    With `calls`, there is no model: `calls(client)` lists a program's requests, each with its own settings.
    """
    everyone, network = parties(clients, arbiter, job), Network(intercept)
    pinned = pinned and pinned_site()
    run = Run(network, samples or [100 + 37 * client for client in range(clients)])
    args = {"setup_timeout": 60, "round_timeout": 60, **args}

    def client_main(link):
        me, own = link.me, (odd or {}).get(link.me, {})
        model = run.models[me] = FlatModel(own.get("tensors", tensors))
        if start:
            model.weights[:] = start(me)
        settings = Settings.parse(scheme, {**args, **own.get("args", {})})
        settings = settings.with_rounds("steps", 1, step_rows) if step else settings
        site = (sites or {}).get(me, pinned or Site())
        hooks = TrainerHooks(
            partial(validate[me], model) if me in (validate or {}) else None, own_metrics=metrics or {}
        )
        hooks = replace(hooks, fit=partial(fit, model, me)) if fit else hooks
        hooks = replace(hooks, begin_privately=lambda plan, all_rows: noise(me)) if step else hooks
        after = resume and agree_on_checkpoint(link, resume, Wish.MUST_RESUME, settings)
        executor = run.executors[me] = start_client(
            link,
            replace(
                settings,
                keeps_best=keeps_best,
                fitted_layers=int(bool(fit)),
                metric=metric,
                own_metrics=tuple(metrics or ()),
            ),
            own.get("rounds", rounds),
            model,
            run.samples[me],
            site,
            Resume(after, stored(me)) if resume else None,
            hooks,
        )
        run.after[me][executor.state.round] = model.weights.copy()
        while not executor.finished:
            before = model.weights.astype(float)
            model.weights += update(me, executor.state.round + 1)
            if train:
                train(model, me, executor.state.round + 1)
            run.sent[me][executor.state.round + 1] = model.weights - before
            due = executor.state.round + 1
            loss, origin = (None, Origin.NOISY) if settings.privacy else (1.0 + me, Origin.ROWS)
            record = executor.aggregate(Trained(loss, origin, step and step(model, me, due), stop(me, due)))
            run.records[me][record.round], run.after[me][record.round] = record, model.weights.copy()
            run.owed[record.round][me] = executor.state.format_state.own.get("residual", np.zeros(len(model.weights)))
        run.signatures[me] = executor.finish(json.dumps(executor.runs).encode())

    def arbiter_main(link):
        aggregator = start_arbiter(link)
        while not aggregator.finished and (record := aggregator.aggregate()):
            run.records[ARBITER][record.round] = record
        aggregator.finish()

    def program_main(link):
        if link.me == ARBITER:
            server = CallServer(link)
            for request, _ in calls(0):
                server.answer(request.prefix)
            return
        caller, site = Caller(link), (sites or {}).get(link.me, pinned or Site())
        for request, own in calls(link.me):
            settings = settings_of(False, {"aggregator": scheme, **args, **own})
            run.results[link.me].append(caller.sum(request, settings, site))

    def party(me):
        _this.network, _this.me = network, me
        try:
            with connect(everyone, me) if connect else nullcontext(Endpoint(network, me)) as channel:
                link = Link(channel, everyone, me, args["setup_timeout"])
                with link.aborting_on_error():
                    (program_main if calls else arbiter_main if me == ARBITER else client_main)(link)
        except BaseException as error:
            run.errors[me] = error
        network.leave(me)

    network.parties = set(range(ARBITER, clients))
    threads = [threading.Thread(target=party, args=(me,), daemon=True) for me in range(ARBITER, clients)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(180)
        assert not thread.is_alive()
    if check:
        for error in run.errors.values():
            raise error
    return run
