"""Real FATE runs against the oracle, round by round and tensor by tensor.

Each of the oracle's rounds starts from the run's global model, so both make the same local updates.
"""

import itertools
import random
from dataclasses import dataclass

import pytest
import torch
from fate.ml.nn.homo.fedavg import TrainingArguments

from federatedml.nn import SecureFedArguments
from tests.nn.real import InOrder, run, same, state
from tests.oracle import fedavg
from tests.oracle.models import MODELS

torch.set_num_threads(1)  # as in the parties, which are also forked from here

BATCH, RATE = 8, 0.1
SIZES = [54, 28, 76]
FORMATS = [{}, {}, {"bits": 4}, {"top_percent": 10}, {"clipping": "aciq"}, {"min_clients": 2}, {"pairwise": False}]
LENGTHS = [  # epochs, max_steps, whether rounds go by epoch, and how often
    (3, 0, True, 1),
    (5, 0, True, 2),
    (0.25, 0, True, 1),
    (2.5, 0, True, 1),
    (1, 11, False, 4),
]


@dataclass(frozen=True)
class Case:
    model: str
    dtype: torch.dtype
    exponents: tuple  # of each column's scale
    args: dict
    schedule: str
    accumulation: int
    length: tuple

    @classmethod
    def draw(cls, seed):
        pick = random.Random(seed).choice
        dtype = pick([torch.float32, torch.float32, torch.float64, torch.bfloat16, torch.float16])
        widest = 2 if dtype == torch.float16 else 6  # its variances overflow beyond that
        exponents = (-widest, widest, *(pick(range(-widest, widest + 1)) for _ in range(6)))
        model = list(MODELS)[seed % len(MODELS)]
        return cls(model, dtype, exponents, pick(FORMATS), pick(list(fedavg.RATES)), pick([1, 2, 4]), pick(LENGTHS))

    def data(self, client):
        inputs = torch.randn(SIZES[client], 8, generator=torch.Generator().manual_seed(client)) + client / 4
        return (inputs * 10.0 ** torch.tensor(self.exponents)).to(self.dtype), (inputs[:, 1] > 0).long()

    def new_model(self):
        torch.manual_seed(0)
        return MODELS[self.model]().to(self.dtype)


def on_fate(case, logs):
    """Each client's global models, from the first to the last."""
    epochs, max_steps, by_epoch, every = case.length

    def client(ctx, number, emit):
        model, seen = case.new_model(), []

        class Watched(InOrder):
            def on_train_begin(self, *args, **kwargs):
                seen.append(state(model))

            def on_federation(self, *args, **kwargs):
                super().on_federation(*args, **kwargs)
                seen.append(state(model))

        training = TrainingArguments(
            num_train_epochs=epochs,
            max_steps=max_steps or -1,
            per_device_train_batch_size=BATCH,
            gradient_accumulation_steps=case.accumulation,
            lr_scheduler_type=case.schedule,
        )
        Watched(
            ctx,
            model,
            training,
            SecureFedArguments("epoch" if by_epoch else "steps", every, "flashe", case.args),
            torch.utils.data.TensorDataset(*case.data(number)),
            loss_fn=lambda logits, labels: torch.nn.functional.cross_entropy(logits.float(), labels),
            optimizer=torch.optim.SGD(model.parameters(), lr=RATE, momentum=0.5),
        ).train()
        return seen

    results = run(logs, client)
    assert all(map(same, zip(*(results[client] for client in range(3)), strict=True)))
    return [{name: torch.from_numpy(array) for name, array in one.items()} for one in results[0]]


def check(case, logs):
    models = [case.new_model() for _ in SIZES]
    sites = [
        fedavg.train(model, *case.data(client), RATE, case.schedule, BATCH, case.accumulation, *case.length)
        for client, model in enumerate(models)
    ]
    kinds = models[0].state_dict(keep_vars=True)
    sends_all = not {"top_percent", "clipping"} & set(case.args)
    for before, after in itertools.pairwise(on_fate(case, logs)):
        for model in models:
            for name, tensor in model.state_dict().items():
                if not torch.equal(tensor.double(), before[name]):
                    tensor.copy_(before[name])
        local = [next(site) for site in sites]
        for name, mean in fedavg.average(local, SIZES).items():
            rounding = 0.5
            if kinds[name].is_floating_point():
                precision = torch.finfo(case.dtype)
                rounding = precision.eps * (mean.abs() + precision.tiny)
            error = torch.where(after[name] == mean, 0, after[name] - mean).abs()
            if not isinstance(kinds[name], torch.nn.Parameter):
                cancelled = 1e-14 * max(one[name].double().abs().nan_to_num(posinf=0).max() for one in local)
                assert (error <= rounding + cancelled).all(), name
            elif sends_all:
                peak = max((one[name].double() - before[name]).abs().max() for one in local)
                assert (error <= rounding + peak * 2.0 ** (2 - case.args.get("bits", 16))).all(), name
    assert [next(site, None) for site in sites] == [None] * 3


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(n, marks=pytest.mark.extras) for n in range(8, 96))])
def test_a_drawn_case(seed, tmp_path):
    check(Case.draw(seed), tmp_path)


@pytest.mark.parametrize("args", [{}, {"bits": 4}, {"top_percent": 10}], ids=str)
def test_batch_norm_over_unscaled_columns(args, tmp_path):
    check(Case("batch norm", torch.float32, (0, 3, 0, -6, 6, 0, 4.5, 0), args, "linear", 4, LENGTHS[0]), tmp_path)
