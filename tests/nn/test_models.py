"""Models with more to them than parameters, on real FATE."""

import threading
from collections import deque
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from fate.ml.nn.homo.fedavg import TrainingArguments
from torch import nn
from torch.ao import quantization
from transformers import TrainerCallback

from federatedml import ConfigError, FlasheError
from federatedml.nn import SecureFedArguments, SecureFedAVGClient
from federatedml.nn._digests import digest_entry
from federatedml.nn.model import TorchModel
from federatedml.nn.runner import SecureRunner
from federatedml.workloads import ResNet20
from tests.framework.memory import federate, gaussian
from tests.nn.real import rows, run, same, small_model, state, trainer


class Net(nn.Module):
    def __init__(self, act=lambda net, inputs: None):
        super().__init__()
        self.body, self.teacher = small_model(), nn.Linear(2, 2).requires_grad_(False)
        self.act, self.notes = act, {"seen": 0, "names": {"a", "b"}}

    def forward(self, inputs):
        self.act(self, inputs)
        return self.body(inputs)

    def get_extra_state(self):
        return self.notes

    def set_extra_state(self, notes):
        self.notes = notes


class CopiedState(Net):
    def get_extra_state(self):
        return torch.tensor(float(self.notes["seen"]))


def count_rows(net, inputs):
    net.notes["seen"] += len(inputs)


def add_buffer(net, inputs):
    net.register_buffer("first_row", inputs[0])


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Net(count_rows), "_extra_state"),
        (lambda: CopiedState(count_rows), "_extra_state"),
        (lambda: Net(lambda net, inputs: net.teacher.bias.data.add_(inputs.mean())), "teacher.bias"),
        (lambda: Net(add_buffer), "first_row"),
    ],
    ids=["extra state", "a copy in the state dict", "a frozen parameter", "a new buffer"],
)
def test_state_that_drifts_outside_the_average_is_refused_by_name(build, name, tmp_path):
    def client(ctx, number, emit):
        with pytest.raises(ConfigError, match=f"the clients differ in {name}"):
            trainer(ctx, build(), rows(number)).train()

    with pytest.raises(FlasheError, match=f"arbiter 9998 failed: .* stopped: the clients differ in {name}"):
        run(tmp_path, client, 2)


def test_a_callback_that_changes_the_model_as_training_ends_is_caught(tmp_path):
    class Recalibrate(TrainerCallback):
        def on_train_end(self, args, state, control, model, train_dataloader, **kwargs):
            torch.optim.swa_utils.update_bn(train_dataloader, model)

    def client(ctx, number, emit):
        made = trainer(ctx, nn.Sequential(nn.BatchNorm1d(8), nn.Linear(8, 2)), rows(number))
        made.add_callback(Recalibrate)
        made.train()

    with pytest.raises(FlasheError, match=r"the clients differ in 0\.running_mean"):
        run(tmp_path, client, 2)


def test_state_that_changes_alike_everywhere_is_fine(tmp_path):
    def client(ctx, number, emit):
        made = trainer(ctx, Net(count_rows), rows(number, count=48))
        made.train()
        return made.model.notes["seen"]

    assert run(tmp_path, client, 2)[1] == 3 * 48


def test_a_parameter_that_the_state_dict_leaves_out_is_averaged_too(tmp_path):
    class Shy(nn.Sequential):
        def state_dict(self, **options):
            return {name: tensor for name, tensor in super().state_dict(**options).items() if "bias" not in name}

    def client(ctx, number, emit):
        model = Shy(nn.Linear(8, 2))
        trainer(ctx, model, rows(number)).train()
        return model[0].bias.tolist()

    results = run(tmp_path, client, 2)
    assert results[0] == results[1]


def test_a_digest_follows_what_an_object_holds():
    def entry(last, order=1):
        items = [("a", np.arange(3)), ("b", Path("x")), ("c", deque([torch.ones(2, 3).t(), Fraction(1, last)]))]
        return dict(items[::order])

    assert digest_entry("x", entry(2)) == digest_entry("x", entry(2, -1)) != digest_entry("x", entry(3))
    with pytest.raises(ConfigError, match="x cannot be compared"):
        digest_entry("x", threading.Lock())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("backend", "version"), [("qnnpack", 1), ("fbgemm", 1), ("fbgemm", 0)])
def test_quantization_aware_training(backend, version, tmp_path):
    def client(ctx, number, emit):
        model = nn.Sequential(quantization.QuantStub(), *small_model(), quantization.DeQuantStub())
        model.qconfig = quantization.get_default_qat_qconfig(backend, version)
        quantization.prepare_qat(model, inplace=True)
        SecureFedAVGClient(
            ctx,
            model,
            TrainingArguments(num_train_epochs=12, per_device_train_batch_size=16),
            SecureFedArguments(),
            rows(number),
            rows(5 + number),
            nn.CrossEntropyLoss(),
            torch.optim.Adam(model.parameters(), lr=0.02),
        ).train()
        trained, (inputs, labels) = state(model), rows(9, count=200).tensors
        return trained, float((model(inputs).argmax(1) == labels).float().mean())

    results = run(tmp_path, client, 2)
    assert same([results[0][0], results[1][0]])
    assert all(np.isfinite(array).all() for array in results[0][0].values())
    assert results[0][1] > 0.85


def test_exact_buffers_add_under_a_tenth_to_resnet_20s_upload():
    """The release sent 690,032 bytes a round, with ten clients."""
    tensors = TorchModel(ResNet20()).tensors

    def train(model, client, round_index):
        model.buffers = {name: array + 1 for name, array in model.buffers.items()}

    run = federate(10, 1, tensors=tensors, update=lambda j, i: gaussian(j, i, 272_474), train=train)
    assert run.records[0][1].bytes_up <= 1.1 * 690_032


def test_ragged_predictions_of_a_language_model_go_to_fate_as_they_are():
    ragged, how = [np.zeros(2), np.zeros(3)], {"dataframe_format": "dist_df", "task_type": "causal_lm"}
    assert SecureRunner(task_type="causal_lm").get_nn_output_dataframe(None, ragged, **how) is None


def test_tied_entries_that_come_apart_are_compared():
    def digests(high):
        module, zeros = torch.nn.Linear(1, 1), torch.zeros(2)
        module.register_buffer("low", zeros)
        module.register_buffer("high", zeros)
        model = TorchModel(module)
        module.high = torch.full((2,), high)
        return model.digests(["buffer", "late"])

    assert digests(1.0) == digests(1.0)
    assert digests(1.0)["high"] != digests(2.0)["high"]


def test_a_local_tensor_that_first_appears_in_training_is_neither_compared_nor_signed_for_by_all():
    module = torch.nn.ModuleDict({"body": torch.nn.Linear(2, 2), "head": torch.nn.Linear(2, 2)})
    module.head.register_buffer("classes", None)
    before = (model := TorchModel(module, ["head.*"])).digests(["late"])
    module.head.classes = torch.tensor([11, 137])
    assert model.digests(["late"]) == before
    assert ("head.classes" in str(model.hashes().own), "head.classes" in str(model.hashes().shared)) == (True, False)
