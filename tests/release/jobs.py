"""The jobs whose files release 7ec83be stored. Its results hold for these alone, so add jobs, and change none."""

import torch
from torch import nn

from federatedml.nn import SecureFedAVGClient
from tests.nn.real import rows, start_runner, trainer

DELTA = 1e-5
EVERY_STEP = {"aggregate_strategy": "steps", "aggregate_freq": 1}


def flat(model):
    return torch.cat([tensor.double().flatten() for tensor in model.state_dict().values()]).numpy()


class Followed(SecureFedAVGClient):
    def on_federation(self, *args, **kwargs):
        super().on_federation(*args, **kwargs)
        self.models.append(flat(self.model))

    def models_from(self, checkpoint):
        """The model after each round of this run. The last is the one that `train` leaves."""
        self.models = []
        self.train(checkpoint)
        return [*self.models[:-1], flat(self.model)]


def misled(*args, **kwargs):
    """Its validation labels are wrong, so an early model is the best."""
    inputs, labels = rows(9).tensors
    return Followed(*args, val_set=torch.utils.data.TensorDataset(inputs, 1 - labels), **kwargs)


def low_rank(ctx, number, out):
    """Four rounds of two epochs."""
    model = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Dropout(0.2), nn.Linear(16, 2))
    training = {
        "output_dir": str(out),
        "num_train_epochs": 8,
        "lr_scheduler_type": "linear",
        "save_strategy": "epoch",
        "evaluation_strategy": "epoch",
        "load_best_model_at_end": True,
    }
    args = {"bits": 32, "rank": 1, "outer_lr": 0.7, "outer_momentum": 0.5}
    return trainer(ctx, model, rows(number), training, {"aggregate_freq": 2}, misled, **args)


def sparse(ctx, number, out):
    """Six rounds, with a local tensor, and an optimizer that has a state."""
    model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 2))
    training = {"output_dir": str(out), "num_train_epochs": 6, "load_best_model_at_end": True}
    made = trainer(ctx, model, rows(number), training, kind=misled, bits=32, top_percent=25, local_tensors=["2.bias"])
    made.optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
    return made


def frozen_base(ctx, number, out):
    """Six rounds. Each site builds another base, and trains on the leader's."""
    model = nn.Sequential(nn.Linear(8, 16).requires_grad_(False), nn.Tanh(), nn.Linear(16, 2))
    return trainer(ctx, model, rows(number), {"output_dir": str(out), "num_train_epochs": 6}, kind=Followed, bits=32)


def private(ctx, number, out, epsilon=3):
    """Ten steps, with a round after each."""
    training = {"output_dir": str(out), "max_steps": 10}
    budget = {"epsilon": epsilon, "delta": DELTA, "clip": 1}
    return trainer(ctx, nn.Linear(8, 2), rows(number), training, EVERY_STEP, Followed, privacy=budget)


def private_runner(ctx, epsilon):
    budget = {"epsilon": epsilon, "delta": DELTA, "clip": 1}
    return _runner(ctx, [], {"max_steps": 5}, {**EVERY_STEP, "aggregator_args": {"privacy": budget}})


def standardizing_runner(ctx):
    first = _item("federatedml.nn", "Standardize", features=8)
    return _runner(ctx, [first], {"num_train_epochs": 2}, {"aggregator_args": {"bits": 32}})


def unscaled_rows(number, mean):
    inputs, labels = rows(number).tensors
    return torch.utils.data.TensorDataset(mean + inputs * torch.arange(1, 9), labels)


def _runner(ctx, first_layers, training, fed):
    layers = [*first_layers, _item("torch.nn", "Linear", in_features=8, out_features=2)]
    conf = {
        "task_type": "multi",
        "model_conf": _item("fate.components.components.nn.torch.base", "load_seq", seq_conf=dict(enumerate(layers))),
        "optimizer_conf": _item("torch.optim", "SGD", lr=0.1),
        "loss_conf": _item("torch.nn", "CrossEntropyLoss"),
        "training_args_conf": {"per_device_train_batch_size": 16, **training},
        "fed_args_conf": fed,
    }
    return start_runner(ctx, conf)


def _item(module, name, **kwargs):
    return {"module_name": module, "item_name": name, "kwargs": kwargs}
