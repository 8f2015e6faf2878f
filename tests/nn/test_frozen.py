"""Frozen bases, and FATE-LLM's runner, on real FATE."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from transformers import GPT2Config, GPT2LMHeadModel

from federatedml import ConfigError, FlasheError
from federatedml.framework.job import ARBITER
from federatedml.nn import SecureFedAVGClient
from federatedml.nn import model as model_module
from federatedml.nn._entries import describe, entries_of
from federatedml.nn.llm_runner import SecureSeq2SeqRunner
from federatedml.workloads.workload import item
from tests.nn.real import rows, run, same, serve, small_model, start_runner, state, trainer


class Packed(nn.Module):
    """Laid out as GPTQ's layers are."""

    def __init__(self):
        super().__init__()
        self.register_buffer("qweight", torch.arange(2**18, dtype=torch.int32))
        self.register_buffer("scales", torch.ones(64, dtype=torch.float16))


class Tuned(nn.Module):
    def __init__(self):
        super().__init__()
        kinds = {"packed": torch.uint8, "eight": torch.float8_e4m3fn, "rotary": torch.complex64, "bits": torch.bool}
        self.odd = nn.ParameterDict({name: nn.Parameter(torch.ones(9).to(kind), False) for name, kind in kinds.items()})
        self.base = nn.Parameter(torch.ones(1000, 1000).t(), requires_grad=False)
        self.packed, self.head = Packed(), small_model()

    def forward(self, inputs):
        return self.head(inputs * self.base[0, 0])


@pytest.mark.filterwarnings("ignore")
def test_packed_layers_are_frozen_however_they_are_stored():
    model = Tuned()
    model.dynamic = torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(2, 2)))
    model.norm = nn.BatchNorm1d(2)
    kinds = {tensor.name: tensor.kind for tensor in describe(entries_of(model))}
    assert {name.split(".")[0] for name, kind in kinds.items() if kind != "frozen"} == {"head", "norm"}


@pytest.mark.parametrize("pairwise", [False, True])
def test_only_frozen_tensors_that_differ_are_sent_and_no_round_touches_any(pairwise, tmp_path, monkeypatch):
    def client(ctx, number, emit):
        touched, sizes = [], []

        class Watched(SecureFedAVGClient):
            def on_train_begin(self, *args, **kwargs):
                sizes.append(self._link.bytes_moved)
                monkeypatch.setattr(model_module, "raw_tensor", lambda tensor: touched.append("copied"))
                self.hook = self.model.register_state_dict_pre_hook(lambda *args: touched.append("walked"))

            def on_train_end(self, *args, **kwargs):
                sizes.append(max(path.stat().st_size for path in tmp_path.glob(f"{number}/**/flashe_trained.bin")))
                self.hook.remove()
                monkeypatch.undo()

        models = [Tuned(), Tuned()]
        models[1].base[-1, -1] = number
        models[1].packed.qweight[0] = number
        for model in models:
            trainer(ctx, model, rows(number), {"output_dir": str(number)}, kind=Watched, pairwise=pairwise).train()
        return touched, sizes, state(model.head) | {"base": model.base.numpy(), "packed": model.packed.qweight.numpy()}

    results = run(tmp_path, client, 2, lambda ctx: [serve(ctx), serve(ctx)])
    touched, (alike, kept, differing, _), _ = results[0]
    assert (touched, alike < 20_000, kept < 20_000, 5_048_576 < differing < 5_100_000) == ([], True, True, True)
    assert same([results[0][2], results[1][2]])
    [warning] = [line for line in (tmp_path / "guest-9999.log").read_text().splitlines() if "frozen tensors" in line]
    assert "frozen tensors: base, packed.qweight. All get 4.81 MB" in warning


@pytest.mark.parametrize("change", [None, "base", "packed.scales"])
def test_a_rerun_has_the_frozen_tensors_that_were_trained_on_or_says_so(change, tmp_path):
    def client(ctx, number, emit, resume=None):
        class Crashing(SecureFedAVGClient):
            def on_epoch_begin(self, *args, **kwargs):
                if self.aggregator.round == 3 and not resume:
                    raise FlasheError("crash")

        model = Tuned()
        model.base[0, 0] = 1 + number
        if resume and change:
            model.state_dict()[change].add_(5)
        trainer(ctx, model, rows(number), {"output_dir": str(number), "num_train_epochs": 5}, kind=Crashing).train(
            resume
        )
        return model.base[0, 0].item()

    with pytest.raises(FlasheError, match="crash"):
        run(tmp_path, client, 2)
    assert len({path.stat().st_ino for path in tmp_path.glob("0/**/flashe_frozen.bin")}) == 1
    if change == "packed.scales":
        with pytest.raises(FlasheError, match="not the ones it had"):
            run(tmp_path, lambda *args: client(*args, resume=True), 2)
    else:
        results = run(tmp_path, lambda *args: client(*args, resume=True), 2)
        assert results[0] == results[1] in (1, 2)


@pytest.fixture
def lora(tmp_path):
    config = GPT2Config(vocab_size=256, n_positions=80, n_embd=16, n_layer=1, n_head=1, eos_token_id=0, bos_token_id=0)
    GPT2LMHeadModel(config).save_pretrained(tmp_path / "base")
    (tmp_path / "text").write_bytes(b"so it goes, and " * 64)
    peft = {"peft_type": "LoraConfig", "peft_config": {"task_type": "CAUSAL_LM", "fan_in_fan_out": True}}
    model = {
        "module_name": "fate_llm.model_zoo.pellm.gpt2",
        "item_name": "GPT2CLM",
        "kwargs": {"pretrained_path": str(tmp_path / "base"), **peft},
    }
    return {
        "model_conf": model,
        "dataset_conf": item("federatedml.workloads", "ExampleDataset", example="text"),
        "training_args_conf": {"remove_unused_columns": False, "learning_rate": 0.01, "save_strategy": "epoch"},
        "save_trainable_weights_only": True,
    }


def test_adapters_alone_are_saved_and_a_warm_start_or_a_resume_reads_them(lora, tmp_path):
    def train(name, epochs, saved=None, **training):
        conf = {**lora, "training_args_conf": {**lora["training_args_conf"], "num_train_epochs": epochs, **training}}

        def party(ctx, number=ARBITER, emit=None):
            runner = start_runner(ctx, conf, SecureSeq2SeqRunner)
            runner.train(str(tmp_path / "text"), None, f"{name}{number}", saved and f"{saved}{number}")
            if number == ARBITER:
                return None
            assert runner.predict(str(tmp_path / "text")) is None  # as in FATE-LLM, without predict_with_generate
            loaded = start_runner(ctx, conf, SecureSeq2SeqRunner).client_setup(
                saved_model=f"{name}{number}", stage="predict"
            )
            assert same([state(loaded.model), state(runner.trainer.model)])
            return state(loaded.model)

        results = run(tmp_path, party, 2, party)
        assert same([results[0], results[1]])
        return results[0]

    train("short", 1)
    assert not list(tmp_path.glob("short0/**/pytorch_model.bin"))
    assert (tmp_path / "short0/adapter_model.safetensors").exists()
    resumed, unbroken = train("resumed", 2, "short", checkpoint_idx=0), train("unbroken", 2)
    assert same([resumed, unbroken])
    assert all(np.any(array) for name, array in resumed.items() if "lora_B" in name)


@pytest.mark.extras
def test_without_fate_llm_the_error_is_the_install_command():
    code = "import sys; sys.modules['fate_llm'] = None; import federatedml.nn.llm_runner"
    stderr = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120).stderr
    assert "pip install --no-deps fate-llm==2.2.0 peft==0.8.2" in stderr.splitlines()[-1]


def test_an_algorithm_that_is_not_fedavg_is_refused():
    with pytest.raises(ConfigError, match="algo takes fedavg"):
        SecureSeq2SeqRunner(algo="ot")
