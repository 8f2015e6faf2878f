"""Epochs, steps, rounds and learning rates, on real FATE."""

import time

import numpy as np
import pytest
import torch
from transformers import TrainerCallback

from federatedml import DataError, FlasheError
from federatedml.nn import SecureFedAVGClient
from federatedml.workloads.workload import adam_conf, mlp
from tests.nn.real import rows, run, same, serve, small_model, start_runner, state, trainer


class Watched(SecureFedAVGClient):
    """Notes the rate of each step, and the steps and batches before each round."""

    def on_train_begin(self, *args, **kwargs):
        self.rates, self.rounds, self.batches = [], [], 0

    def on_step_begin(self, *args, optimizer, **kwargs):
        self.rates.append(optimizer.param_groups[0]["lr"])

    def training_step(self, model, inputs):
        assert len(inputs[0]) <= 16
        self.batches += 1
        return super().training_step(model, inputs)

    def on_federation(self, *args, **kwargs):
        self.rounds.append((self.state.global_step, self.batches))
        super().on_federation(*args, **kwargs)


def watch(logs, training, batches=(7, 7)):
    def client(ctx, number, emit):
        made = trainer(ctx, small_model(), rows(number, count=16 * batches[number]), training, kind=Watched)
        made.train()
        return made.rates, made.rounds

    return run(logs, client, 2)


@pytest.mark.parametrize("kind", ["linear", "cosine"])
def test_a_schedule_spans_the_run_under_accumulation(kind, tmp_path):
    training = {"num_train_epochs": 8, "gradient_accumulation_steps": 4, "lr_scheduler_type": kind}
    results = watch(tmp_path, training, (7, 9))
    for client, (steps, batches) in enumerate([(2, 7), (3, 9)]):
        rates, rounds = results[client]
        assert rounds == [(steps * epoch, batches * epoch) for epoch in range(1, 9)]
        assert (np.diff(rates) < 0).all()
        assert 0 < rates[-1] < rates[0] / 15


@pytest.mark.parametrize(
    ("training", "rounds"),
    [
        ({"max_steps": 12, "num_train_epochs": 8}, [(2 * epoch, 7 * epoch) for epoch in range(1, 7)]),
        ({"num_train_epochs": 0.25}, [(1, 4)]),
        ({"num_train_epochs": 0.25, "gradient_accumulation_steps": 1}, [(2, 2)]),
        ({"num_train_epochs": 1.5, "gradient_accumulation_steps": 2}, [(4, 7), (6, 11)]),
    ],
    ids=str,
)
def test_what_was_asked_for_is_trained(training, rounds, tmp_path):
    assert watch(tmp_path, {"gradient_accumulation_steps": 4, **training})[0][1] == rounds


def test_hooks_and_subclasses_see_the_loop_as_on_stock_fate(tmp_path):
    class OwnStep(SecureFedAVGClient):
        def training_step(self, model, inputs):
            loss = self.compute_loss(model, inputs) / self.args.gradient_accumulation_steps
            loss.backward()
            return loss.detach()

    class Hooks(TrainerCallback):
        substeps = 0

        def on_substep_end(self, *args, **kwargs):
            self.substeps += 1

    def client(ctx, number, emit):
        training, ends = {"gradient_accumulation_steps": 3, "num_train_epochs": 2}, []
        for kind in (SecureFedAVGClient, OwnStep):
            torch.manual_seed(0)
            made, hooks = (
                trainer(ctx.sub_ctx(kind.__name__), small_model(), rows(number, count=64), training, kind=kind),
                Hooks(),
            )

            def on_epoch_begin(*args, made=made, **kwargs):
                made.args.max_grad_norm = 1e-3
                assert next(iter(made.get_train_dataloader()))[0].shape == (16, 8)

            made.on_epoch_begin, before = on_epoch_begin, state(made.model)
            made.add_callback(hooks)
            made.train()
            ends.append(state(made.model))
        return same(ends), hooks.substeps, np.abs(ends[0]["0.weight"] - before["0.weight"]).max()

    is_same, substeps, moved = run(
        tmp_path, client, 2, lambda ctx: [serve(ctx.sub_ctx(name)) for name in ("SecureFedAVGClient", "OwnStep")]
    )[0]
    assert (is_same, substeps) == (True, 4)
    assert 0 < moved < 4 * 0.1 * 1e-3


def test_sites_that_max_steps_gives_different_rounds_are_told_what_to_set(tmp_path):
    with pytest.raises(FlasheError, match="set both max_steps and aggregate_strategy: steps"):
        watch(tmp_path, {"max_steps": 12}, (7, 3))


def test_a_client_that_catches_up_goes_on_at_the_others_step_and_rate(tmp_path):
    def client(ctx, number, emit):
        class Late(Watched):
            def on_federation(self, ctx, aggregator, *args, **kwargs):
                time.sleep(6 if (number, aggregator.last_round.round) == (0, 1) else 0.15)
                super().on_federation(ctx, aggregator, *args, **kwargs)

        training = {"num_train_epochs": 30, "lr_scheduler_type": "linear"}
        made = trainer(ctx, small_model(), rows(number, count=32), training, kind=Late, min_clients=2, round_timeout=2)
        made.train()
        return made.rates, made.state.global_step

    results = run(tmp_path, client)
    assert len(results[0][0]) < len(results[1][0])
    assert (results[0][0][-2:], results[0][1]) == (results[1][0][-2:], 60)


@pytest.mark.parametrize(
    ("count", "training", "message"),
    [(0, {}, "no rows to train on"), (9, {"dataloader_drop_last": True}, "fewer rows than a batch")],
)
def test_a_site_with_too_few_rows_is_refused_at_every_party(count, training, message, tmp_path):
    def failure(train):
        with pytest.raises(FlasheError, match=message) as caught:
            train()
        return caught.type

    def client(ctx, number, emit):
        data = torch.utils.data.Subset(rows(number), range(count if number else 48))
        return failure(trainer(ctx, small_model(), data, training).train)

    assert issubclass(run(tmp_path, client, 2, lambda ctx: failure(lambda: serve(ctx)))[1], DataError)


def test_a_site_that_fails_before_it_has_a_trainer_leaves_nobody_waiting(tmp_path):
    def party(ctx, number=-1, emit=None):
        conf = adam_conf(mlp(8, 4, 2), 0.01, 16)
        if number == 1:
            conf["optimizer_conf"]["item_name"] = "Adan"
        with pytest.raises(FlasheError, match="optimizer_conf cannot be used"):
            start_runner(ctx, conf).train(rows(max(0, number)))
        return "told"

    assert list(run(tmp_path, party, 2, party).values()) == ["told"] * 3
