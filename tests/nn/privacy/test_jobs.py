"""Private jobs on real FATE."""

import json
import math

import numpy as np
import pytest
import torch
from torch import nn

from federatedml import ConfigError, FlasheError
from federatedml.encoding.formats import _noise
from federatedml.framework.client.door._summation import Summation
from federatedml.nn import SecureFedAVGClient
from federatedml.nn.privacy import Ledger, Spending, _training, inherit_ledger, noise_for
from federatedml.nn.privacy._accountant import epsilon_of
from federatedml.workloads.workload import adam_conf, mlp
from tests.framework.memory import pinned_site
from tests.nn.real import rows, run, same, serve, small_model, start_runner, state, trainer

pytestmark = pytest.mark.extras

BUDGET = {"epsilon": 3, "delta": 1e-5, "clip": 0.5}
EVERY_STEP = {"aggregate_strategy": "steps", "aggregate_freq": 1}
ROWS = (48, 64, 80)


class Still(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(40_000))

    def forward(self, inputs):
        return inputs[:, :2] + 0 * self.weights.sum()


@pytest.fixture
def pinned(monkeypatch):
    monkeypatch.setenv("FLASHE_SITE", str(pinned_site().path))


@pytest.mark.parametrize("is_pinned", [True, False], ids=["distributed, among pinned keys", "local, with none"])
def test_with_zero_gradients_the_model_has_the_accountants_noise_and_other_noise_in_each_run(
    is_pinned, tmp_path, request
):
    def client(ctx, number, emit):
        sent, start = [], Summation.__init__
        Summation.__init__ = lambda *args: sent.append(args[-1].statistics) or start(*args)
        training = {"max_steps": 4, "max_grad_norm": 0, "seed": 1}
        made = trainer(ctx, Still(), rows(number), training, EVERY_STEP, privacy=BUDGET)
        made.train()
        assert set().union(*sent) & {"samples", "loss"} == {"samples"}
        assert not any(entry.get("loss") or entry.get("train_loss") for entry in made.state.log_history)
        return made.model.weights.detach().numpy(), made.aggregator.last_round.epsilon

    if is_pinned:
        request.getfixturevalue("pinned")
        a_step = noise_for(3, 1e-5, 48 / sum(ROWS), 4) * math.sqrt(3 / 2) / 48
    else:
        a_step = math.hypot(*(noise_for(3, 1e-5, 16 / count, 4) / 16 * count / sum(ROWS) for count in ROWS))
    first, second = run(tmp_path, client), run(tmp_path, client)
    assert first[0][0].std() == pytest.approx(0.1 * BUDGET["clip"] * a_step * math.sqrt(4), rel=0.03)
    assert len({first[client][0].tobytes() for client in range(3)}) == 1
    assert abs(np.corrcoef(first[0][0], second[0][0])[0, 1]) < 0.03
    assert 2.95 < first[0][1] <= 3


def test_without_the_noise_distributed_steps_are_the_jobs_optimizer_on_the_mean_clipped_gradient(pinned, tmp_path):
    def client(ctx, number, emit):
        _noise.add_noise = lambda values, deviation: None
        torch.manual_seed(0)
        training = {
            "max_steps": 4,
            "per_device_train_batch_size": 64,
            "lr_scheduler_type": "linear",
            "max_grad_norm": 0.1,
        }
        made = trainer(ctx, small_model(), rows(number), training, EVERY_STEP, privacy=BUDGET)
        made.optimizer = torch.optim.SGD(made.model.parameters(), 1, 0.9)
        made.train()
        return state(made.model)

    torch.manual_seed(0)
    model = small_model()
    optimizer = torch.optim.SGD(parameters := [*model.parameters()], 1, 0.9)
    for step in range(4):
        total = 0
        for inputs, label in (row for site in range(3) for row in rows(site)):
            flat = torch.cat(
                [
                    one.flatten()
                    for one in torch.autograd.grad(nn.functional.cross_entropy(model(inputs), label), parameters)
                ]
            )
            total += flat / max(1, flat.norm() / BUDGET["clip"]) / sum(ROWS)
        for parameter, part in zip(parameters, total.split([one.numel() for one in parameters]), strict=True):
            parameter.grad = part.view_as(parameter).clone()
        nn.utils.clip_grad_norm_(parameters, 0.1)
        optimizer.param_groups[0]["lr"] = 1 - step / 4
        optimizer.step()
    results = run(tmp_path, client)
    assert same([results[client] for client in range(3)])
    for name, wanted in state(model).items():
        np.testing.assert_allclose(results[0][name], wanted, atol=2e-4)


def test_rows_are_drawn_independently_and_not_by_the_jobs_seed(tmp_path):
    def client(ctx, number, emit):
        drawn, call = [], _training.ClippedSum.__call__
        _training.ClippedSum.__call__ = lambda total, some: drawn.append(len(some)) or call(total, some)
        trainer(
            ctx, small_model(), rows(0, count=160), {"num_train_epochs": 20}, {"aggregate_freq": 20}, privacy=BUDGET
        ).train()
        return drawn[-200:]  # before those, set-up tries a few rows

    results = run(tmp_path, client, 2)
    assert results[0] != results[1]
    assert (np.mean(results[0]), np.var(results[0])) == (pytest.approx(16, abs=1.5), pytest.approx(14.4, abs=8))


def test_steps_that_a_crash_lost_are_still_spent_after_a_resume(pinned, tmp_path):
    def client(ctx, number, emit, resume=None):
        class Crashing(SecureFedAVGClient):
            def on_step_end(self, *args, **kwargs):
                if self.state.global_step == 5 and not resume:
                    raise FlasheError("crash")

        training = {"max_steps": 10, "output_dir": str(number), "save_strategy": "steps", "save_steps": 3}
        made = trainer(ctx, small_model(), rows(number), training, EVERY_STEP, Crashing, privacy=BUDGET)
        made.train(resume and f"{number}/checkpoint-3")
        return made.aggregator.last_round.epsilon

    with pytest.raises(FlasheError, match="crash"):
        run(tmp_path, client)
    epsilon = run(tmp_path, lambda *args: client(*args, resume=True))[0]
    runs = json.loads((tmp_path / "0/flashe_privacy_guest-9999.json").read_text())["runs"].values()
    first, second = (Spending(one["noise"], one["rate"], one["steps"]) for one in runs)
    assert (first.steps, second.steps, second.noise > 1.1 * first.noise) == (5, 7, True)
    assert 2.95 < epsilon == epsilon_of((first, second), 1e-5) <= 3
    assert "round 10/10: epsilon" in (tmp_path / "guest-9999.log").read_text()


def test_a_ledger_follows_the_model_and_not_the_folder(tmp_path):
    def steps_before(module, origins=(), home="out"):
        ledger = Ledger("guest 1", module, [tmp_path / home], list(origins))
        ledger.spend(1.0, 0.1)
        return ledger, sum(one.steps for one in ledger.earlier)

    first, warm = small_model(), small_model()
    ledger, _ = steps_before(first)
    ledger.save_in(tmp_path / "out/checkpoint-1")
    assert steps_before(first)[1] == 1  # a second call of train
    assert steps_before(small_model())[1] == 0  # another job, in the same folder
    assert steps_before(first)[1] == 2
    assert steps_before(small_model(), [tmp_path / "out/checkpoint-1"], "elsewhere")[1] == 3
    inherit_ledger(warm, tmp_path / "elsewhere")
    assert steps_before(warm, home="warm")[1] == 4
    (tmp_path / "out/flashe_privacy_guest-1.json").write_text("{")
    with pytest.raises(FlasheError, match="damaged"):
        steps_before(first)


def test_nothing_spent_is_lost_to_another_job_folder_or_role(tmp_path):
    def spend(home, steps, origins=(), warm=None, party="guest 1"):
        module = small_model()
        if warm:
            inherit_ledger(module, tmp_path / warm)
        ledger = Ledger(party, module, [tmp_path / home], [tmp_path / origin for origin in origins])
        for _ in range(steps):
            ledger.spend(1.0, 0.1)
        return ledger

    def seen(**start):
        return sum(one.steps for one in spend("next", 0, **start).earlier)

    spend("a", 20).save_in(tmp_path / "a")
    spend("a", 1)  # another job, which saves no model
    assert seen(warm="a") == seen(warm="a", party="host 1") == 20
    spend("b", 3).save_in(tmp_path / "b/checkpoint-3")
    spend("elsewhere", 7, ["b/checkpoint-3"])
    assert seen(origins=["b/checkpoint-3"]) == 10
    (ledger := spend("c", 3)).save_in(kept := tmp_path / "c/flashe_recovery/guest-1/checkpoint-3")
    ledger.spend(1.0, 0.1)
    assert seen(origins=[kept]) == 4
    (ledger := spend("d", 1)).save_in(tmp_path / "d/checkpoint-1")
    ledger.spend(1.0, 0.1)
    ledger.save_in(tmp_path / "d/checkpoint-2")
    spend("far", 9, ["d/checkpoint-2"])
    assert seen(origins=["d/checkpoint-1"]) == 11  # the arbiter may choose any that is on offer
    (ledger := spend("e", 1)).save_in(tmp_path / "e/checkpoint-1")
    ledger.spend(1.0, 0.1)
    (tmp_path / "latest").symlink_to(tmp_path / "e/checkpoint-1")
    spend("by a link", 5, ["latest"])
    assert seen(origins=["latest"]) == seen(origins=["e/checkpoint-1"]) == 7


@pytest.mark.parametrize("steps_before", [0, 2])
def test_an_old_checkpoint_finds_the_steps_of_a_job_that_its_own_has_since_joined(steps_before, tmp_path):
    """A module that has been in another job, if only in its set-up, resumes. Either job's random id may then stay."""

    def spend(module, folder, steps, origins=()):
        ledger = Ledger("guest 1", module, [folder], list(origins))
        for _ in range(steps):
            ledger.spend(1.0, 0.1)
        return ledger

    for folder in (tmp_path / str(number) for number in range(20)):
        spend(small_model(), folder, 3).save_in(checkpoint := folder / "checkpoint-3")
        spend(module := small_model(), folder, steps_before)
        spend(module, folder, 5, [checkpoint])
        assert sum(one.steps for one in spend(small_model(), folder, 0, [checkpoint]).earlier) == 8 + steps_before


def test_a_record_vouches_only_for_the_weights_that_were_saved_with_it(tmp_path):
    ledger, weights = Ledger("guest 1", small_model(), [tmp_path], []), tmp_path / "pytorch_model.bin"
    weights.write_bytes(b"from a job without privacy")
    ledger.spend(1.0, 0.1)
    assert not ledger.is_in(tmp_path)
    weights.write_bytes(b"from this job")
    ledger.save_in(tmp_path)
    ledger.spend(1.0, 0.1)
    assert ledger.is_in(tmp_path)
    other = Ledger("guest 1", small_model(), [tmp_path], [])
    other.spend(9.0, 0.1)
    (tmp_path / "model.safetensors").write_bytes(b"from another job, beside the file that a warm start loads")
    other.save_in(tmp_path, "model.safetensors")
    inherit_ledger(warm := small_model(), tmp_path)
    assert Ledger("guest 1", warm, [tmp_path / "warm"], []).earlier == (Spending(1.0, 0.1, 2),)
    weights.write_bytes(b"from a later job without privacy")
    assert not ledger.is_in(tmp_path)


def test_an_older_jobs_weights_in_a_checkpoint_do_not_vouch_for_a_later_jobs(tmp_path):
    def client(ctx, number, emit):
        for index, args in enumerate([{"privacy": BUDGET}, {}, {"privacy": {**BUDGET, "epsilon": 9}}]):
            training = {"output_dir": str(tmp_path / str(number)), "save_strategy": "epoch"}
            training.update(save_safetensors=index > 0, num_train_epochs=1 + index // 2)
            trainer(ctx.indexed_ctx(index), small_model(), rows(number), training, **args).train(index == 2 or None)

    with pytest.raises(FlasheError, match="weights of two jobs"):
        run(tmp_path, client, 2, lambda ctx: [serve(ctx.indexed_ctx(index)) for index in range(3)])


def test_an_optimizer_is_refused_once_it_has_trained_without_privacy_in_between(tmp_path):
    def client(ctx, number, emit):
        model = small_model()
        optimizer = torch.optim.SGD(model.parameters(), 0.1, 0.9)
        for index, args in enumerate([{"privacy": BUDGET}, {}, {"privacy": {**BUDGET, "epsilon": 9}}]):
            made = trainer(ctx.indexed_ctx(index), model, rows(number), **args)
            made.optimizer = optimizer
            made.train()

    with pytest.raises(FlasheError, match="has seen rows without it"):
        run(tmp_path, client, 2, lambda ctx: [serve(ctx.indexed_ctx(index)) for index in range(3)])


def test_such_an_optimizer_is_refused_at_a_resume_too_since_a_checkpoint_may_not_replace_it(tmp_path):
    def client(ctx, number, emit):
        model = small_model()
        optimizer = torch.optim.SGD(model.parameters(), 0.1, 0.9)
        private = {"output_dir": str(tmp_path / str(number)), "save_strategy": "epoch", "save_only_model": True}
        for index, (training, args) in enumerate(
            [(private, {"privacy": BUDGET}), ({}, {}), (private, {"privacy": BUDGET})]
        ):
            made = trainer(
                ctx.indexed_ctx(index), model, rows(number), {**training, "num_train_epochs": 1 + index}, **args
            )
            made.optimizer = optimizer
            made.train(index == 2 or None)

    with pytest.raises(FlasheError, match="has seen rows without it"):
        run(tmp_path, client, 2, lambda ctx: [serve(ctx.indexed_ctx(index)) for index in range(3)])


def test_what_was_spent_outlasts_a_call_without_privacy(tmp_path):
    """That call may have been refused, or have had other rows."""

    def client(ctx, number, emit):
        model = small_model()
        for index, args in enumerate([{"privacy": BUDGET}, {}, {"privacy": {**BUDGET, "epsilon": 2}}]):
            trainer(ctx.indexed_ctx(index), model, rows(number), {"max_steps": 2}, EVERY_STEP, **args).train()

    with pytest.raises(FlasheError, match="earlier runs have spent"):
        run(tmp_path, client, 2, lambda ctx: [serve(ctx.indexed_ctx(index)) for index in range(3)])


@pytest.mark.parametrize("way", ["a warm start", "a resume", "the same module"])
def test_what_was_spent_is_saved_with_a_model_that_has_since_trained_without_privacy(way, tmp_path):
    def client(ctx, number, emit):
        model, folders = small_model(), [tmp_path / f"{step}-{number}" for step in ("private", "open")]
        training = {"output_dir": str(folders[0]), "save_strategy": "epoch", "num_train_epochs": 1}
        (made := trainer(ctx.indexed_ctx(0), model, rows(number), training, privacy=BUDGET)).train()
        made.save_model()
        model = model if way == "the same module" else small_model()
        if way == "a warm start":
            inherit_ledger(model, folders[0])
        made = trainer(ctx.indexed_ctx(1), model, rows(number), {"output_dir": str(folders[1]), "num_train_epochs": 2})
        made.train(str(next(folders[0].glob("checkpoint-*"))) if way == "a resume" else None)
        made.save_model()

    run(tmp_path, client, 2, lambda ctx: [serve(ctx.indexed_ctx(index)) for index in range(2)])
    inherit_ledger(warm := small_model(), tmp_path / "open-0")
    ledger = Ledger("guest 9999", warm, [tmp_path / "next"], [])
    assert [one.steps for one in ledger.earlier] == [3]
    assert not ledger.is_in(tmp_path / "open-0")  # which a site's ceiling asks for


def test_a_trainer_saves_what_a_later_one_has_spent_on_its_module(tmp_path):
    (first := Ledger("guest 1", module := small_model(), [tmp_path / "first"], [])).spend(1.0, 0.1)
    Ledger("guest 1", module, [tmp_path / "second"], []).spend(2.0, 0.1)
    first.save_in(tmp_path / "saved")
    inherit_ledger(warm := small_model(), tmp_path / "saved")
    assert Ledger("guest 1", warm, [tmp_path / "warm"], []).earlier == (Spending(1.0, 0.1, 1), Spending(2.0, 0.1, 1))


def test_a_frozen_parameter_that_follows_the_rows_is_refused_before_anything_is_saved(tmp_path):
    class Averaging(nn.Linear):
        def __init__(self):
            super().__init__(8, 2)
            self.codebook = nn.Parameter(torch.zeros(8), requires_grad=False)

        def forward(self, inputs):
            self.codebook.data += torch.tensor(inputs.mean(0).tolist())
            return super().forward(inputs)

    def client(ctx, number, emit):
        conf = adam_conf(mlp(8, 4, 2), 0.01, 16) | {"fed_args_conf": {"aggregator_args": {"privacy": BUDGET}}}
        conf["training_args_conf"].update(save_strategy="steps", save_steps=1)
        runner = start_runner(ctx, conf)
        runner._conf.new_model = Averaging
        runner.train(rows(number), None, str(tmp_path / str(number)))

    with pytest.raises(FlasheError, match="codebook"):
        run(tmp_path, client, 2)
    assert not list(tmp_path.rglob("*.bin"))


def test_under_a_ceiling_no_weights_come_from_training_without_privacy(tmp_path, monkeypatch):
    def client(ctx, number, emit, warm=None, **args):
        made = trainer(ctx, small_model(), rows(number), {"output_dir": f"out-{number}"}, **args)
        if warm:
            inherit_ledger(made.model, tmp_path / f"{warm}-{number}")
        made.train()
        made.save_model(f"{'private' if args else 'open'}-{number}")
        return made.aggregator.last_round.epsilon

    def alone(ctx, number, emit):
        made = trainer(ctx, small_model(), rows(number))
        made.local_mode = True
        with pytest.raises(ConfigError, match="the job has no privacy"):
            made.train()

    run(tmp_path, client, 2)
    (tmp_path / "site.yaml").write_text("privacy: {epsilon: 3, delta: 1e-5}")
    monkeypatch.setenv("FLASHE_SITE", str(tmp_path / "site.yaml"))
    run(tmp_path, alone, 2, arbiter_main=lambda ctx: None)
    with pytest.raises(FlasheError, match="the job has no privacy"):  # before it reads a row
        conf = adam_conf(mlp(8, 4, 2), 0.01, 16)
        run(tmp_path, lambda ctx, *_: start_runner(ctx, conf).train("no such file", None, "out"), 2)
    with pytest.raises(FlasheError, match="has no record of the privacy"):
        run(tmp_path, lambda *args: client(*args, "open", privacy=BUDGET), 2)
    run(tmp_path, lambda *args: client(*args, privacy=BUDGET), 2)
    with pytest.raises(FlasheError, match="earlier runs have spent"):
        run(tmp_path, lambda *args: client(*args, "private", privacy={**BUDGET, "epsilon": 2}), 2)


class Counting(nn.Linear):
    def __init__(self, persistent):
        super().__init__(8, 2)
        self.register_buffer("seen", torch.zeros(8), persistent)

    def forward(self, inputs):
        self.seen += inputs.sum(0)
        return super().forward(inputs)


class Nudging(nn.Linear):
    def forward(self, inputs):
        self.bias.data += inputs.mean().item()
        return super().forward(inputs)


def test_what_cannot_be_covered_is_refused_before_anything_of_it_is_sent(tmp_path):
    cases = {
        "use GroupNorm": lambda: nn.Sequential(nn.BatchNorm1d(8, affine=False), nn.Linear(8, 2)),
        "max_norm": lambda: nn.Embedding(3, 2, max_norm=1),
        "changes seen as it runs: make": lambda: Counting(True),
        "changes seen as it runs": lambda: Counting(False),
        "changes bias as it runs": lambda: Nudging(8, 2),
    }
    for message, build in cases.items():
        with pytest.raises(FlasheError, match=message):
            run(
                tmp_path,
                lambda ctx, number, _, build=build: trainer(ctx, build(), rows(number), privacy=BUDGET).train(),
                2,
            )


def test_a_checkpoint_from_training_without_privacy_is_refused(tmp_path):
    def client(ctx, number, emit):
        training = {"output_dir": str(number), "save_strategy": "epoch"}
        trainer(ctx, small_model(), rows(number), training).train()

    def resumed(ctx, number, emit):
        with pytest.raises(ConfigError, match="has seen rows without it"):
            trainer(
                ctx, small_model(), rows(number), {"output_dir": str(number), "num_train_epochs": 5}, privacy=BUDGET
            ).train(True)

    run(tmp_path, client, 2)
    with pytest.raises(FlasheError, match="has seen rows without it"):
        run(tmp_path, resumed, 2)
