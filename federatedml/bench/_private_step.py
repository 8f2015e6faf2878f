"""One whole step of DP-SGD, ours beside each of Opacus's modes and an ordinary step, on one thread and in turns.

A step is all from fetching the rows to the optimizer's update. Ours includes writing the privacy ledger to disk.
"""

import copy
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median_high
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, default_collate
from transformers import AutoModelForCausalLM, Trainer, TrainingArguments

from federatedml.bench._privacy import BUDGET, small_cnn
from federatedml.bench.timing import spread
from federatedml.checks import library
from federatedml.deploy.processes import local_parties
from federatedml.framework.job import Plan, Settings, Terms
from federatedml.heap import return_freed_memory
from federatedml.nn.conf import RunnerConf
from federatedml.nn.model import TorchModel
from federatedml.nn.privacy import Ledger, PrivateTraining

Step = Callable[[], None]

_OPACUS_MODES = ("ghost", "hooks", "ew")
_STEPS = 4  # in an epoch
_LONG_STEP, _LONG_REPEATS = 1.0, 5  # a model whose step takes more seconds is timed only so often
_LOOKS = 7  # at a quick step's memory, which varies with the holes in the heap
_FAR_SLOWER = 3  # a mode that takes so many times the fastest's first step is not timed further


class Case(NamedTuple):
    """A model and its training set."""

    model: nn.Module
    rows: TensorDataset
    batch_size: int  # which a private step expects to draw


class _Loss(nn.Module):
    """Cross-entropy for each row, over one label or its tokens. Opacus switches its `reduction`."""

    reduction = "mean"

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        each = nn.functional.cross_entropy(logits.flatten(0, -2), labels.flatten(), reduction="none")
        each = each.view(len(labels), -1).mean(1)
        return each.mean() if self.reduction == "mean" else each


class _Logits(nn.Module):
    def __init__(self, language_model: nn.Module) -> None:
        super().__init__()
        self.language_model = language_model

    def forward(self, tokens: Tensor) -> Any:
        return self.language_model(input_ids=tokens, use_cache=False).logits


class _Trainer(Trainer):  # type: ignore[misc]
    def compute_loss(self, model: nn.Module, inputs: Any) -> Any:
        return _Loss()(model(inputs[0]), inputs[1])


def _images(model: nn.Module) -> Case:
    return Case(model, TensorDataset(torch.randn(_STEPS * 256, 1, 28, 28), torch.randint(10, (_STEPS * 256,))), 256)


def _mlp() -> Case:
    layers = nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 384), nn.ReLU(), nn.Linear(384, 10)
    return _images(nn.Sequential(nn.Flatten(), *layers))


def _lora() -> Case:
    peft = library("peft", "the benchmark of LoRA", "pip install --no-deps peft==0.8.2")
    base = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    adapted = peft.get_peft_model(base, peft.LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True))
    tokens = torch.randint(base.config.vocab_size, (_STEPS * 32, 65))
    return Case(_Logits(adapted), TensorDataset(tokens[:, :-1], tokens[:, 1:]), 32)


CASES: dict[str, Callable[[], Case]] = {
    "MLP, 1.2M parameters, 256 rows": _mlp,
    "CNN, 26,000 parameters, 256 rows": lambda: _images(RunnerConf.parse({"model_conf": small_cnn()}).new_model()),
    "LoRA on distilgpt2, 32 rows of 64 tokens": _lora,
}


def time_private_step(case: Case, repeats: int) -> dict[str, Any]:
    """Each contender's `seconds`. For ours and the ordinary step, also the `peak_bytes` of weights and all it takes."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory(prefix="flashe-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Opacus's, about its random numbers and its hooks
        steps = {"ordinary": _ordinary(case), "ours": _ours(case, Path(folder), repeats + _LOOKS + 1)}
        weights = sum(parameter.nbytes for parameter in case.model.parameters())
        is_long = min(map(_seconds, steps.values())) > _LONG_STEP
        looks, repeats = (1, min(repeats, _LONG_REPEATS)) if is_long else (_LOOKS, repeats)
        peaks = {name: weights + median_high(_extra_memory(step) for _ in range(looks)) for name, step in steps.items()}
        steps |= _opacus_modes(case)
        times = [{name: _seconds(step) for name, step in steps.items()} for _ in range(repeats)]
    torch.set_num_threads(threads)
    return {"seconds": {name: spread([one[name] for one in times]) for name in steps}, "peak_bytes": peaks}


def _optimizer(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.SGD([parameter for parameter in model.parameters() if parameter.requires_grad], lr=1e-3)


def _training_step(model: nn.Module, optimizer: Any, loss: Any, loader: Any) -> Step:
    def step() -> None:
        inputs, labels = next(iter(loader))
        loss(model(inputs), labels).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def _ordinary(case: Case) -> Step:
    model = copy.deepcopy(case.model).train()
    return _training_step(model, _optimizer(model), _Loss(), DataLoader(case.rows, case.batch_size))


def _ours(case: Case, folder: Path, steps: int) -> Step:
    model, rows = copy.deepcopy(case.model), case.batch_size
    arguments = TrainingArguments(str(folder), per_device_train_batch_size=rows, use_cpu=True, report_to=[])
    trainer, optimizer = _Trainer(model, arguments, train_dataset=case.rows), _optimizer(model)
    private = PrivateTraining(trainer, Ledger("guest 1", model, [folder], []), default_collate, steps)
    private.rehearse(seconds=60)
    terms = Terms(Settings.parse("flashe", {"privacy": BUDGET}), steps, TorchModel(model).tensors)
    private.begin(Plan(terms, local_parties(2)), 2 * len(case.rows), rows)

    def step() -> None:
        private.step(model, None)
        optimizer.step()
        optimizer.zero_grad()

    return step


def _opacus_modes(case: Case) -> dict[str, Step]:
    """Those that can train this model, and have a chance to be the fastest."""
    opacus, steps, seconds = library("opacus", "privacy", "pip install opacus==1.5.3"), {}, {}
    for mode in _OPACUS_MODES:
        model, loss = copy.deepcopy(case.model).train(), _Loss()
        given = {"module": model, "optimizer": _optimizer(model), "data_loader": DataLoader(case.rows, case.batch_size)}
        try:
            *made, loader = opacus.PrivacyEngine().make_private(
                **given, criterion=loss, noise_multiplier=1.0, max_grad_norm=BUDGET["clip"], grad_sample_mode=mode
            )
            step = _training_step(made[0], made[1], made[2] if mode == "ghost" else loss, loader)
            seconds[mode] = min(_seconds(step), _seconds(step))
        except (RuntimeError, NotImplementedError):
            continue
        steps[mode] = step
    return {f"Opacus, {mode}": steps[mode] for mode in steps if seconds[mode] < _FAR_SLOWER * min(seconds.values())}


def _seconds(step: Step) -> float:
    started = time.perf_counter()
    step()
    return time.perf_counter() - started


def _extra_memory(step: Step) -> int:
    """By Linux's high-water mark of resident memory, which can be reset."""

    def kilobytes(name: str) -> int:
        return int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    step()
    return 1024 * (kilobytes("VmHWM") - before)
