import os
import signal
import threading
import time

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from federatedml import ConfigError, FlasheError, PeerError
from federatedml.federation import FateEngine, parties_of
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Lane, Piece, ReliableChannel, decode, encode
from federatedml.framework.wire._frames import Pace
from federatedml.kernel import _dispatch, kernel_name, reference
from federatedml.nn import SecureFedAVGClient, SecureFedAVGServer
from federatedml.nn.conf import RunnerConf
from federatedml.nn.model import TorchModel
from federatedml.workloads.workload import adam_conf, item, mlp
from tests.framework.client.test_tampering import shifted
from tests.nn.real import rows, run, same, serve, small_model, start_runner, state, trainer


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(8, 8).requires_grad_(False)
        self.norm, self.first, self.second = nn.BatchNorm1d(8), nn.Linear(8, 8), nn.Linear(8, 8)
        self.second.weight = self.first.weight
        self.register_buffer("ids", torch.tensor([2**60 + 1, -5]))
        self.register_buffer("flags", torch.tensor([True, False]))
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))

    def forward(self, inputs):
        return self.second(self.first(self.norm(inputs + 0.1 * self.frozen(inputs))))[:, :2]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.float64], ids=str)
def test_buffers_frozen_and_tied_tensors_in_every_float_type(dtype, tmp_path):
    def client(ctx, number, emit):
        model = Awkward().to(dtype)
        first = state(model)
        trainer(ctx, model, rows(number, dtype), {"num_train_epochs": 6}).train()
        inputs, labels = rows(9, dtype, 200).tensors
        accuracy = float((model.eval()(inputs).argmax(1) == labels).float().mean())
        return first, state(model), accuracy, model.ids.tolist(), model.second.weight is model.first.weight

    results = run(tmp_path, client)
    firsts, lasts, accuracies, ids, tied = zip(*(results[client] for client in range(3)), strict=True)
    assert not same(firsts)
    assert same(lasts)
    assert accuracies[0] > 0.7
    assert any((first["frozen.weight"] == lasts[0]["frozen.weight"]).all() for first in firsts)
    assert lasts[0]["norm.running_mean"].any()
    assert lasts[0]["norm.num_batches_tracked"] == 6 * 4
    assert ids[0] == [2**60 + 1, -5]
    assert all(tied)


def test_a_tied_tensor_is_sent_once_and_a_lazy_one_is_refused():
    kinds = {tensor.name: tensor.kind for tensor in TorchModel(Awkward()).tensors}
    assert "second.weight" not in kinds
    assert (kinds["frozen.bias"], kinds["mask"], kinds["norm.running_var"]) == ("frozen", "buffer", "buffer")
    with pytest.raises(ConfigError, match="lazy"):
        TorchModel(nn.LazyLinear(3))


@pytest.mark.parametrize(
    ("training", "fed", "rounds"),
    [
        ({"num_train_epochs": 5}, {"aggregate_freq": 2}, 3),
        ({"max_steps": 10}, {"aggregate_strategy": "steps", "aggregate_freq": 4}, 3),
        ({"gradient_accumulation_steps": 2}, {}, 3),
    ],
)
def test_schedules_end_on_one_model_and_a_trainer_can_run_twice(training, fed, rounds, tmp_path):
    def client(ctx, number, emit):
        made = trainer(ctx, small_model(), rows(number), training, fed)
        made.train()
        made.train()
        return state(made.model), made.aggregator.last_round.round

    def arbiter(ctx):
        server = SecureFedAVGServer(ctx)
        server.train()
        server.train()

    results = run(tmp_path, client, 2, arbiter)
    assert same([results[0][0], results[1][0]])
    assert results[0][1] == rounds


def test_messages_of_any_size_cross_fate_whole_and_in_order(tmp_path):
    frame = Pace.frame_bytes
    messages = [os.urandom(size) for size in (1, frame - 1, frame, frame + 1, 3 * frame)]

    def client(ctx, number, emit):
        channel = ReliableChannel(FateEngine(ctx), *parties_of(ctx), 60)
        for message in messages:
            channel.send(ARBITER, Lane.BULK, message)
        channel.flush(60)

    def arbiter(ctx):
        channel = ReliableChannel(FateEngine(ctx), *parties_of(ctx), 60)
        received = [channel.receive([1], Lane.BULK, 60)[1] for _ in messages]
        return received == messages, channel.receive([1], Lane.BULK, 0.1)

    assert run(tmp_path, client, 2, arbiter)[ARBITER] == (True, None)


def test_the_first_release_and_this_one_hear_each_other_and_say_that_they_differ(tmp_path):
    """That release sent bare messages under these names and tags, and read a version in their fifth byte."""

    def old_client(ctx, number, emit):
        tag, arbiter = ctx.sub_ctx("flashe").indexed_ctx(1).namespace.federation_tag + ".0", [("arbiter", "9998")]
        ctx.federation.push_bytes(b"FLMS\x01\x09", "flashe_up_control", tag, arbiter)
        return ctx.federation.pull_bytes("flashe_down_control", tag, arbiter)[0][:5]

    def arbiter(ctx):
        with pytest.raises(PeerError, match="protocol version 1, and this party has 4: install one release"):
            serve(ctx)

    assert run(tmp_path, old_client, 2, arbiter)[0] == b"FLMS\x04"


def test_a_forged_sum_on_real_fate_stops_the_job_and_the_last_good_model_is_saved(tmp_path):
    class Forger(SecureFedAVGServer):
        def _route(self, channel):
            send = channel.send

            def forge(peer, lane, data):
                if isinstance(message := decode(data), Piece) and message.ciphertext.round_index == 2:
                    data = encode(shifted(message, 1))
                send(peer, lane, data)

            channel.send = forge
            return channel

    def arbiter(ctx):
        with pytest.raises(PeerError, match="failed verification"):
            Forger(ctx).train()

    def client(ctx, number, emit):
        good = []

        class Watched(SecureFedAVGClient):
            def on_federation(self, *args, **kwargs):
                super().on_federation(*args, **kwargs)
                good.append(state(self.model))

        runner = start_runner(ctx, adam_conf(mlp(8, 16, 2), 0.01, 16))
        runner._client_class = Watched
        with pytest.raises(FlasheError, match="round 2 failed verification"):
            runner.train(rows(number), output_dir=str(tmp_path / str(number)))
        return good

    results, saved = run(tmp_path, client, 3, arbiter), small_model()
    for client in range(3):
        saved.load_state_dict(torch.load(tmp_path / str(client) / "pytorch_model.bin"))
        [after_round_1] = results[client]
        assert same([after_round_1, state(saved)])


def test_a_run_survives_one_client_killed_and_another_paused(tmp_path):
    rounds, paused = 14, []

    def client(ctx, number, emit):
        seen = {}

        class Troubled(SecureFedAVGClient):
            def on_federation(self, ctx, aggregator, *args, **kwargs):
                time.sleep(0.2)
                done = aggregator.last_round.round
                if (number, done) == (1, 1):
                    os.kill(os.getpid(), signal.SIGKILL)
                if (number, done) == (0, 3):
                    emit(("pausing", os.getpid()))
                    os.kill(os.getpid(), signal.SIGSTOP)
                super().on_federation(ctx, aggregator, *args, **kwargs)
                seen[aggregator.last_round.round] = aggregator.last_round.participants
                emit(("closed", aggregator.last_round.round))

        training = {"num_train_epochs": rounds}
        made = trainer(ctx, small_model(), rows(number), training, kind=Troubled, min_clients=3, round_timeout=4)
        made.train()
        return state(made.model), seen

    def arbiter(ctx):
        serve(ctx)
        time.sleep(0.5)
        return threading.active_count()

    def on_event(party, event):
        if event[0] == "pausing":
            paused.append(event[1])
        elif (party, event) == (2, ("closed", 7)):
            os.kill(paused[0], signal.SIGCONT)

    results = run(tmp_path, client, 5, arbiter, on_event, expendable=1)
    assert sorted(results) == [ARBITER, 0, 2, 3, 4]
    assert same([results[client][0] for client in (0, 2, 3, 4)])
    seen = results[2][1]
    assert [seen[index] for index in (1, 2, 4, 7, rounds)] == [
        (0, 1, 2, 3, 4),
        (0, 2, 3, 4),
        (2, 3, 4),
        (2, 3, 4),
        (0, 2, 3, 4),
    ]
    assert results[ARBITER] <= 3  # the main thread, the watcher of its parent, and one stuck on the dead client


def test_fates_own_aggregator_still_runs_under_our_runner(tmp_path):
    def party(ctx, number=ARBITER, emit=None):
        conf = {**adam_conf(mlp(8, 16, 2), 0.01, 16), "fed_args_conf": {"aggregator": "secure_aggregate"}}
        runner = start_runner(ctx, conf)
        runner.train(None if number == ARBITER else rows(number))
        return runner.trainer and (type(runner.trainer.aggregator).__name__, state(runner.trainer.model))

    results = run(tmp_path, party, 2, party)
    assert results[0][0] == "AggregatorClientWrapper"
    np.testing.assert_allclose(results[0][1]["0.weight"], results[1][1]["0.weight"])


def test_more_than_ten_layers_keep_their_order_when_keys_are_text():
    layers = {
        str(index): item("torch.nn", "Linear", in_features=index + 1, out_features=index + 2) for index in range(12)
    }
    model = RunnerConf.parse(
        {"model_conf": item("fate.components.components.nn.torch.base", "load_seq", seq_conf=layers)}
    ).new_model()
    assert model(torch.zeros(1)).shape == (13,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model.first.bias.requires_grad_(False).resize_(3), "first.bias changed its shape"),
        (lambda model: model.requires_grad_(), "unfrozen"),
    ],
)
def test_what_is_trained_may_not_change_during_a_run(change, message):
    module = Awkward()
    model, flat = TorchModel(module), np.zeros(1000, np.float32)
    model.read(flat)
    change(module)
    with pytest.raises(ConfigError, match=message):
        model.read(flat)


def test_a_checkpoint_resumes_with_its_optimizer_and_the_remaining_rounds(tmp_path):
    def party(ctx, number=ARBITER, emit=None):
        for name, training, saved in [
            ("first", {"save_strategy": "epoch"}, None),
            ("second", {"checkpoint_idx": 1}, "first"),
        ]:
            conf = adam_conf(mlp(8, 16, 2), 0.01, 16)
            conf["training_args_conf"].update(training, num_train_epochs=5 if saved else 3)
            runner = start_runner(ctx.sub_ctx(name), conf)
            if number == ARBITER:
                runner.train()
            else:
                runner.train(
                    rows(number), None, str(tmp_path / f"{name}{number}"), saved and str(tmp_path / f"{saved}{number}")
                )
        if trainer := runner.trainer:
            steps = next(iter(trainer.optimizer.state.values()))["step"]
            return state(trainer.model), trainer.aggregator.last_round.round, int(steps)
        return None

    results = run(tmp_path, party, 2, party)
    assert same([results[0][0], results[1][0]])
    assert (results[0][1:], results[1][1:]) == ((5, 5 * 3), (5, 5 * 4))


def test_clients_with_other_kernels_and_thread_counts_end_bit_identical_at_low_rank(tmp_path):
    def client(ctx, number, emit):
        if number == 1:
            _dispatch._fastest = reference
        _dispatch._WANTED = "pycryptodome" if number == 2 else ""
        _dispatch.aes_path.cache_clear()
        with threadpool_limits(1 + number % 2, "blas"):  # OpenMP's threads hang after a fork
            model = torch.nn.Sequential(torch.nn.Linear(8, 300), torch.nn.Linear(300, 400), torch.nn.Linear(400, 2))
            trainer(ctx, model, rows(number), rank=2).train()
        return state(model), (kernel_name(), _dispatch.aes_path())

    results = run(tmp_path, client)
    assert same([results[client][0] for client in range(3)])
    assert [results[client][1] for client in (1, 2)] == [("NumPy", None), ("C", None)]
