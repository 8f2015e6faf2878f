"""Stopping and going on, on real FATE."""

import shutil
from functools import partial

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler

from federatedml import FlasheError
from federatedml.nn import SecureFedAVGClient
from federatedml.nn.runner import SecureRunner
from federatedml.workloads.workload import adam_conf, item, mlp
from tests.nn.real import rows, run, same, small_model, start_runner, state, trainer
from tests.release.files import unpack

pytestmark = pytest.mark.extras

BATCHES = [7, 3, 10]
LAYERS = [
    item("torch.nn", "Linear", in_features=8, out_features=80),
    item("torch.nn", "BatchNorm1d", num_features=80),
    item("torch.nn", "Dropout", p=0.2),
    item("torch.nn", "Linear", in_features=80, out_features=2),
]
MODEL = item("fate.components.components.nn.torch.base", "load_seq", seq_conf=dict(enumerate(LAYERS)))
UNEVEN = {"gradient_accumulation_steps": 4, "lr_scheduler_type": "linear", "save_strategy": "epoch"}


class Watched(SecureFedAVGClient):
    def on_train_begin(self, *args, **kwargs):
        self.models = {self.aggregator.last_round.round: state(self.model)}

    def on_federation(self, *args, **kwargs):
        super().on_federation(*args, **kwargs)
        self.models[self.aggregator.last_round.round] = state(self.model)


class Runner(SecureRunner):
    _client_class = Watched


def job(out, training, fed=None, saved=None, model=MODEL, data=None, clients=3):
    """The global model by round, which is checked to be one at all clients."""
    conf = {**adam_conf(model, 0.01, 16), "fed_args_conf": fed or {}}
    conf["training_args_conf"].update(training)

    def client(ctx, number, emit):
        runner, own = (
            start_runner(ctx, conf, Runner),
            data(number) if data else rows(number, count=16 * BATCHES[number]),
        )
        runner.train(own, rows(9), str(out / str(number)), saved and str(saved / str(number)))
        return runner.trainer.models

    results = run(out / "logs", client, clients)
    assert all(same([results[client][index] for client in range(clients)]) for index in results[0])
    return results[0]


@pytest.mark.parametrize(
    ("training", "fed", "stops"),
    [
        ({"num_train_epochs": 8}, {}, [4]),
        ({"num_train_epochs": 8}, {}, [1, 2, 3, 5, 6, 7]),
        ({"num_train_epochs": 4}, {"aggregator_args": {"top_percent": 10, "warmup": [50], "warmup_rounds": 1}}, [2]),
        ({"num_train_epochs": 4}, {"aggregator_args": {"clipping": "aciq", "bits": 4}}, [2]),
        ({"max_steps": 8, "save_strategy": "steps", "save_steps": 1}, {"aggregate_strategy": "steps"}, [2, 5]),
    ],
    ids=str,
)
def test_a_resumed_run_is_the_unbroken_one_bit_for_bit(training, fed, stops, tmp_path):
    training = {**UNEVEN, **training}
    unbroken = job(tmp_path / "first", training, fed)
    for stop in stops:
        resumed = job(tmp_path / f"from{stop}", {**training, "checkpoint_idx": stop - 1}, fed, tmp_path / "first")
        assert list(resumed) == list(unbroken)[stop:]
        assert all(same([resumed[index], unbroken[index]]) for index in resumed)


@pytest.mark.parametrize("keeps_earlier_ones", [True, False])
def test_a_checkpoint_between_rounds_resumes_from_the_last_global_model(keeps_earlier_ones, tmp_path):
    training, fed = {**UNEVEN, "num_train_epochs": 6}, {"aggregate_freq": 2}
    unbroken = job(tmp_path / "first", training, fed)
    if not keeps_earlier_ones:
        for client in range(3):
            for folder in checkpoints(tmp_path / "first" / str(client))[:2]:
                shutil.rmtree(folder)
    index = 2 if keeps_earlier_ones else 0
    resumed = job(tmp_path / "second", {**training, "checkpoint_idx": index}, fed, tmp_path / "first")
    assert list(resumed) == [1, 2, 3]
    assert same([resumed[1], unbroken[1]])
    assert same([resumed[3], unbroken[3]]) == keeps_earlier_ones  # or the optimizer is an epoch ahead


def checkpoints(folder):
    return sorted(folder.glob("checkpoint-*"), key=lambda path: int(path.name.split("-")[1]))


@pytest.mark.parametrize("asked", [{}, {"checkpoint_idx": 3}], ids=str)
def test_a_killed_site_with_no_saved_model_and_one_checkpoint_fewer(asked, tmp_path):
    training = {**UNEVEN, "num_train_epochs": 4}
    unbroken = job(tmp_path / "first", training)
    (tmp_path / "first/1/pytorch_model.bin").unlink()
    last = checkpoints(tmp_path / "first/1")[-1]
    last.rename(last.with_name(f"tmp-{last.name}"))
    resumed = job(tmp_path / "second", {**training, **asked}, saved=tmp_path / "first")
    assert list(resumed) == [3, 4]
    assert same([resumed[4], unbroken[4]])


def test_with_no_checkpoint_named_a_saved_model_trains_afresh(tmp_path):
    first = job(tmp_path / "first", {**UNEVEN, "num_train_epochs": 2})
    second = job(tmp_path / "second", {"num_train_epochs": 2}, saved=tmp_path / "first")
    assert list(second) == [0, 1, 2]
    assert same([first[2], second[0]])


def test_checkpoints_that_do_not_belong_together_are_refused(tmp_path):
    training = {**UNEVEN, "num_train_epochs": 2}
    job(tmp_path / "first", training)
    job(tmp_path / "other", {**training, "seed": 1})
    again = partial(job, tmp_path / "out", {**training, "checkpoint_idx": 0}, saved=tmp_path / "first")
    shutil.copytree(tmp_path / "other/2", tmp_path / "first/2", dirs_exist_ok=True)
    with pytest.raises(FlasheError, match=r"differ in 0\.weight.*not of one run"):
        again()
    shutil.rmtree(checkpoints(tmp_path / "first/2")[0])
    with pytest.raises(FlasheError, match="no checkpoint of the same round"):
        again()
    shutil.rmtree(checkpoints(tmp_path / "first/2")[0])
    with pytest.raises(FlasheError, match="host 10001 was given no checkpoint"):
        again()


@pytest.mark.parametrize(("index", "rounds"), [(0, [1, 2, 3]), (1, [1, 2]), (2, [2, 3])])
def test_the_releases_checkpoints_between_rounds_are_averaged_and_never_sent(index, rounds, tmp_path):
    saved = unpack("models", tmp_path) / "between_rounds"
    training = {"num_train_epochs": 4, "gradient_accumulation_steps": 2, "checkpoint_idx": index}
    fed = {"aggregate_freq": 2, "aggregator_args": {"bits": 4}}
    resumed = job(tmp_path / "out", training, fed, saved, mlp(8, 4, 2), rows, clients=2)
    own = [torch.load(checkpoints(saved / str(client))[index] / "pytorch_model.bin") for client in range(2)]
    assert list(resumed) == rounds
    for name, start in resumed[rounds[0]].items():
        np.testing.assert_allclose(start, (48 * own[0][name].double() + 64 * own[1][name].double()) / 112, rtol=2**-23)


class Headless(torch.nn.Sequential):
    _keys_to_ignore_on_save = None

    def state_dict(self, **options):
        return {name: tensor for name, tensor in super().state_dict(**options).items() if not name.startswith("2.")}


def program(out, resume=None, scheduler=None, kind=torch.nn.Sequential, rate=0.1, fed=None, **training):
    """Four steps an epoch, of plain SGD. Returns the last model, and the rate of each step."""

    def client(ctx, number, emit):
        torch.manual_seed(0)
        model, rates = kind(*small_model()), []
        where = {"output_dir": str(out / str(number)), "save_strategy": "steps", "save_steps": 7}
        made = trainer(ctx, model, rows(number, count=64), {**where, **training}, fed)
        made.optimizer.param_groups[0]["lr"] = rate
        made.lr_scheduler = scheduler and scheduler(made.optimizer)
        made.num_tokens = lambda loader, limit=None: sum(len(labels) for _, labels in loader)
        made.on_step_begin = lambda *args, **kwargs: rates.append(made.optimizer.param_groups[0]["lr"])
        made.train(resume and str(out / str(number) / f"checkpoint-{resume}"))
        return torch.nn.utils.parameters_to_vector(model.parameters()).tolist(), rates

    return run(out / "logs", client, 2)[0]


def chained(optimizer):
    return lr_scheduler.ChainedScheduler(
        [lr_scheduler.ExponentialLR(optimizer, 0.9), lr_scheduler.StepLR(optimizer, 3)]
    )


@pytest.mark.parametrize(
    ("options", "checkpoint", "steps_done"),
    [
        ({"scheduler": chained}, 7, 4),
        ({"kind": Headless}, 7, 4),
        ({"save_steps": 8}, 8, 4),
        ({"fed": {"aggregate_strategy": "steps", "aggregate_freq": 3}, "include_tokens_per_second": True}, 7, 6),
    ],
    ids=["a scheduler of its own", "a parameter that is not saved", "saved just before a round", "mid-epoch"],
)
def test_a_program_resumes_between_rounds_as_if_unbroken(options, checkpoint, steps_done, tmp_path):
    model, rates = program(tmp_path, **options)
    assert program(tmp_path, checkpoint, **options) == (model, rates[steps_done:])


def test_another_runs_checkpoints_in_the_same_folder_are_left_alone(tmp_path):
    program(tmp_path, rate=1e-4, save_strategy="epoch")
    model, _ = program(tmp_path, save_steps=9)
    assert program(tmp_path, 9, save_steps=9)[0] == model


def test_a_run_that_ended_in_the_middle_of_an_epoch_goes_on_from_there(tmp_path):
    program(tmp_path, num_train_epochs=1.25, save_strategy="epoch")
    assert len(program(tmp_path, 5, num_train_epochs=2)[1]) == 3


def test_the_arbiter_learns_setup_timeout_before_a_resume_too(tmp_path):
    program(tmp_path)

    def client(ctx, number, emit):
        if number == 0:
            made = trainer(ctx, small_model(), rows(0), {"output_dir": str(tmp_path / "0")}, setup_timeout=1)
            with pytest.raises(FlasheError, match="host 10000 sent nothing for 1 s"):
                made.train(True)

    with pytest.raises(FlasheError, match="arbiter 9998 failed: host 10000 sent nothing for 1 s"):
        run(tmp_path, client, 2)
