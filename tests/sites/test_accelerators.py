"""On a stand-in for a GPU, and with real bitsandbytes layers on the CPU."""

import importlib
import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from torch import nn

from federatedml import FlasheError
from federatedml.workloads.workload import adam_conf, mlp
from tests.nn.real import rows, run, same, serve, small_model, start_runner, trainer
from tests.sites.features import FEATURES, PRIVACY, STEPS, on_cpu, run_features
from tests.sites.test_keys import flashe, sites_in

pytestmark = pytest.mark.extras

PARTIES = "9999", "10000", "10001"


def use_device():
    return importlib.import_module("tests.sites.accelerator").use()


def test_each_feature_gives_the_cpus_model_and_a_receipt(tmp_path):
    files = list(sites_in(tmp_path, *PARTIES).values())
    expected, found = run_features(tmp_path / "cpu", files), run_features(tmp_path / "device", files, use_device)
    for name, args in FEATURES.items():
        assert same([expected[name], found[name]]) != ("privacy" in args), name
        assert flashe("verify", tmp_path / "device" / name / "1", "--file", files[0]).startswith("Verified.")


def resumed_and_unbroken(out, prepare, checkpoint, seen=lambda made: None):
    """A round is 4 steps, and a checkpoint is saved at each of the 12."""

    def job(ctx, number, name, resume=None):
        saving = {"output_dir": str(out / name / str(number)), "save_strategy": "steps", "save_steps": 1}
        torch.manual_seed(0)
        model, fed = nn.Sequential(nn.Dropout(0.3), small_model()), {"aggregate_strategy": "steps", "aggregate_freq": 4}
        training = {"max_steps": 12, **saving}
        made = prepare(lambda **more: trainer(ctx.sub_ctx(name), model, rows(number), training | more, fed))
        made.train(resume)
        return on_cpu(model), seen(made)

    def client(ctx, number, emit):
        saved = out / "first" / str(number) / f"checkpoint-{checkpoint}"
        return job(ctx, number, "first"), job(ctx, number, "second", str(saved))

    return run(out, client, 2, lambda ctx: [serve(ctx.sub_ctx(name)) for name in ("first", "second")])[0]


@pytest.mark.parametrize("checkpoint", [4, 6], ids=["at a round", "between rounds"])
def test_a_resume_keeps_the_devices_generator(checkpoint, tmp_path):
    (unbroken, _), (resumed, _) = resumed_and_unbroken(tmp_path, lambda make: make(**use_device()), checkpoint)
    assert same([unbroken, resumed])


def test_a_resume_keeps_the_loss_scale(tmp_path):
    """accelerate makes a scaler only for a real GPU, so the test gives it torch's own for the CPU."""

    def scaled(make):
        made = make()
        made.accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=2.0, growth_interval=3)
        made.accelerator.native_amp, made.accelerator.state._mixed_precision = True, "fp16"
        return made

    first, second = resumed_and_unbroken(tmp_path, scaled, 8, lambda made: made.accelerator.scaler.state_dict())
    assert first[1] == second[1]
    assert first[1]["scale"] == 2.0 * 2 ** (12 // 3)
    assert same([first[0], second[0]])


def test_a_site_with_two_gpus_shares_noise_with_sites_that_have_none(tmp_path):
    files = sites_in(tmp_path, *PARTIES)

    def client(ctx, number, emit):
        os.environ["FLASHE_SITE"] = str(files[PARTIES[number]])
        made = trainer(ctx, model := small_model(), rows(number), privacy=PRIVACY, **STEPS)
        made.args._n_gpu = 2 * (number == 1)  # which is all that transformers knows of them
        made.train()
        assert made.aggregator._executor.plan.protection.distributes_noise
        return on_cpu(model)

    results = run(tmp_path, client)
    assert same([results[client] for client in range(3)])


def as_if_from_a_gpu(path):
    """torch notes each storage's device in the file's pickle."""
    with zipfile.ZipFile(shutil.move(path, path.with_suffix(".cpu"))) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            new.writestr(name, data.replace(b"X\3\0\0\0cpu", b"X\6\0\0\0cuda:0") if name.endswith(".pkl") else data)
    with pytest.raises(RuntimeError, match="on a CUDA device"):
        torch.load(path)


def test_a_model_that_was_saved_on_a_gpu_starts_a_job_and_is_verified_at_a_site_with_none(tmp_path):
    files, conf = sites_in(tmp_path, *PARTIES[:2]), adam_conf(mlp(8, 4, 2), 0.01, 16)

    def job(out, saved=None):
        def client(ctx, number, emit):
            os.environ["FLASHE_SITE"] = str(files[PARTIES[number]])
            start_runner(ctx, conf).train(
                rows(number), None, str(out / str(number)), saved and str(saved / str(number))
            )

        run(out, client, 2)

    job(tmp_path / "first")
    as_if_from_a_gpu(tmp_path / "first/1/pytorch_model.bin")
    assert flashe("verify", tmp_path / "first/1", "--file", files["9999"]).startswith("Verified.")
    job(tmp_path / "second", tmp_path / "first")
    assert (tmp_path / "second/1/pytorch_model.bin").exists()


@pytest.mark.parametrize("differ", [False, True])
def test_real_4_bit_layers_train_if_alike_and_are_refused_at_set_up_if_not(differ, tmp_path):
    def client(ctx, number, emit):
        sys.path.append(str(Path(sys.prefix, "bitsandbytes")))  # where `make test-extras` puts it
        from bitsandbytes.nn import Linear4bit

        def quantized(seed, is_off_by_an_ulp):
            torch.manual_seed(seed)
            layer = Linear4bit(64, 64, False, torch.float32, compress_statistics=True, quant_type="nf4")
            if is_off_by_an_ulp:
                layer.weight.data = torch.nextafter(layer.weight.data, 2 * layer.weight.data)
            return layer.to("cpu")

        def differs_in_a_copy(seed):
            one, other = (quantized(seed, off).state_dict()["weight.quant_state.bitsandbytes__nf4"] for off in (0, 1))
            return one.shape == other.shape and not torch.equal(one, other)

        base = quantized(next(filter(differs_in_a_copy, range(99))), differ and number)
        model = nn.Sequential(nn.Linear(8, 64), base, nn.Linear(64, 2))
        assert base.weight.dtype == torch.uint8
        trainer(ctx, model, rows(number)).train()
        return on_cpu(model)

    if differ:
        with pytest.raises(FlasheError, match="give them the same base model"):
            run(tmp_path, client, 2)
        assert "round 1/" not in (tmp_path / "guest-9999.log").read_text()
    else:
        results = run(tmp_path, client, 2)
        assert same([results[0], results[1]])
