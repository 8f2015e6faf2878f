"""Set-ups in which a row alone does not give the gradient that it gives in a batch. All run on real FATE."""

import random
from contextlib import nullcontext
from functools import partial
from unittest.mock import Mock

import peft
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import IterableDataset, TensorDataset, WeightedRandomSampler, default_collate
from transformers import GPT2Config, GPT2LMHeadModel, TrainerCallback

from federatedml import ConfigError, DataError, PeerError
from federatedml.framework.arbiter import _coordinator
from federatedml.nn import SecureFedAVGClient
from federatedml.nn.privacy import noise_for
from federatedml.nn.privacy._rehearsal import Rehearsal
from federatedml.nn.privacy._rows import Rows
from tests.nn.real import rows, run, serve, trainer

# Next to no noise, so that what is learned shows. Every job takes 30 steps, each on half of a site's rows.
BUDGET, STEPS, COUNT = {"epsilon": 500, "delta": 1e-5, "clip": 1}, 30, 256
FEATURES = torch.randn(4000, 8, generator=torch.Generator().manual_seed(0))
RARE = (FEATURES[:, 0] + FEATURES.roll(1, 0)[:, 1] > 1.8).long()  # one in ten


@pytest.fixture(scope="module", autouse=True)
def _work_the_noise_out_once():
    torch.set_num_threads(1)  # a process whose thread pool has run cannot safely fork
    noise_for(500.0, 1e-5, 0.5, STEPS, ())


def table(number, labels=RARE, count=COUNT):
    return TensorDataset(*(one[number * count : (number + 1) * count] for one in (FEATURES, labels)))


def made(ctx, model, data, loss=None, rate=2.0, kind=SecureFedAVGClient, **training):
    training = {"max_steps": STEPS, "per_device_train_batch_size": len(data) // 2, "max_grad_norm": 0, **training}
    fed = {"aggregate_strategy": "steps", "aggregate_freq": 15}
    one = trainer(ctx, model, data, training, fed, kind, privacy=BUDGET, recovery=False)
    one.loss_func = loss or one.loss_func
    one.optimizer = torch.optim.SGD([each for each in model.parameters() if each.requires_grad], rate)
    return one


def trained(logs, build, score, data=table, **options):
    def client(ctx, number, emit):
        torch.manual_seed(0)
        made(ctx, model := build(), data(number), **options).train()
        with torch.no_grad():
            return float(score(model.eval()))

    return run(logs, client, 2)[0]


def test_class_weights_lift_a_rare_class(tmp_path):
    def recall(model):
        return model(FEATURES[RARE == 1]).argmax(1).float().mean()

    weighted, build = nn.CrossEntropyLoss(torch.tensor([1.0, 9.0])), partial(nn.Linear, 8, 2)
    assert trained(tmp_path, build, recall) < 0.4
    assert trained(tmp_path, build, recall, loss=weighted) > 0.65


class Squeezing(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs).squeeze()


class Checkpointed(nn.Linear):
    is_reentrant = False

    def forward(self, inputs):
        return checkpoint(super().forward, inputs, use_reentrant=self.is_reentrant)[:, 0]


class PartlyReentrant(nn.Sequential):
    def forward(self, inputs):
        return checkpoint(self[1], self[0](inputs), use_reentrant=True)[:, 0]


class DroppingLayers(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs)[:, 0] * (not self.training or random.random() < 0.8)


ODD_MODELS = {  # and whether their rows can run side by side
    "squeeze": (partial(Squeezing, 8, 1), True),
    "a whole model under checkpointing": (partial(Checkpointed, 8, 1), True),
    "a part under reentrant checkpointing": (lambda: PartlyReentrant(nn.Linear(8, 4), nn.Linear(4, 1)), False),
    "LayerDrop by Python's generator": (partial(DroppingLayers, 8, 1), False),
}


@pytest.mark.parametrize(("build", "is_fast"), ODD_MODELS.values(), ids=ODD_MODELS)
def test_odd_models_learn(build, is_fast, tmp_path):
    def accuracy(model):
        return ((model(FEATURES) > 0) == (FEATURES[:, 0] > 0)).float().mean()

    data = partial(table, labels=(FEATURES[:, 0] > 0).float(), count=64)
    assert trained(tmp_path, build, accuracy, data, loss=nn.BCEWithLogitsLoss(), rate=1.0) > 0.88
    assert ("one at a time" not in (tmp_path / "guest-9999.log").read_text()) == is_fast


@pytest.mark.parametrize("is_reentrant", [True, False])
def test_lora_learns_under_either_kind_of_checkpointing_with_texts_of_any_length(is_reentrant, tmp_path):
    tokens = torch.arange(8).repeat(2, 1)

    def build():
        config = GPT2Config(16, 8, 32, 1, 2, bos_token_id=0, eos_token_id=0, initializer_range=0.2)
        lora = peft.LoraConfig(r=4, lora_alpha=16, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
        return peft.get_peft_model(GPT2LMHeadModel(config), lora)

    def loss(model):
        return model(input_ids=tokens, labels=tokens).loss.item()

    def texts(number):
        labels = [tokens[0].masked_fill(tokens[0] > 3 + index % 5, -100) for index in range(32)]
        return [{"input_ids": tokens[0], "labels": one} for one in labels]

    checkpointing = {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": is_reentrant}}
    torch.manual_seed(0)
    before = loss(build().eval())
    assert trained(tmp_path, build, loss, texts, rate=0.3, remove_unused_columns=False, **checkpointing) < before / 2
    log = (tmp_path / "guest-9999.log").read_text()
    assert "each row counts alike" in log
    assert "one at a time" not in log


def cox(risks, outcomes):
    order = outcomes[:, 0].argsort(descending=True)
    risks, events = risks[order, 0], outcomes[order, 1]
    return -((risks - risks.logcumsumexp(0)) * events).sum() / events.sum().clamp(min=1)


def with_pairs(logits, labels):
    gaps = (logits[:, 1, None] - logits[None, :, 1]) * (labels[:, None] - labels[None])
    return nn.functional.cross_entropy(logits, labels) + (1 - gaps).relu().mean()


def weighted_by_hand(logits, labels):
    weights = 1 + 8 * labels
    return (weights * nn.functional.cross_entropy(logits, labels, reduction="none")).sum() / weights.sum()


def weighted_by_a_column(logits, labels):
    losses = nn.functional.cross_entropy(logits, labels[:, 0].long(), reduction="none")
    return (labels[:, 1] * losses).sum() / labels[:, 1].sum()


def mean_of_those_that_count(scores, labels):
    counts = labels >= 0
    return ((scores - labels.nan_to_num()).square() * counts).sum() / counts.sum()


@pytest.mark.parametrize(
    ("gap", "loss"),
    [
        (-1.0, mean_of_those_that_count),
        (float("nan"), mean_of_those_that_count),
        (2, lambda scores, labels: nn.functional.cross_entropy(scores.view(-1, 4), labels.flatten(), ignore_index=2)),
    ],
)
def test_a_mean_over_the_labels_that_count_is_not_refused(gap, loss):
    labels = torch.tensor([[3, *[gap] * (index % 3), *[0, 1][index % 3 :]] for index in range(16)])
    model, data = nn.Linear(8, 3 if labels.is_floating_point() else 12), TensorDataset(FEATURES[:16], labels)
    rows = Rows(data, default_collate, lambda batch: loss(model(batch[0]), batch[1]))
    assert Rehearsal(model, [*model.parameters()], rows, 16, is_coarse=False).run(Mock(), 60, forgives_rows=False)


class Resampling(SecureFedAVGClient):
    def _get_train_sampler(self):
        return WeightedRandomSampler(1 + 8 * self.train_dataset.tensors[1], COUNT)


class Repeating(SecureFedAVGClient):
    class Sampler(torch.utils.data.RandomSampler):
        def __iter__(self):
            return iter([0] * len(self))

    def _get_train_sampler(self):
        return self.Sampler(self.train_dataset)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(table(0))

    def __len__(self):
        return COUNT


class Centring(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs - inputs.mean(0) if self.training else inputs)


class Reentrant(Checkpointed):
    is_reentrant = True


class Fitting(nn.Linear):
    """It sets a frozen parameter from the first rows that it sees, as ActNorm and codebooks do."""

    def __init__(self):
        super().__init__(8, 2)
        self.centre = nn.Parameter(torch.zeros(8), requires_grad=False)

    def forward(self, inputs):
        if not self.centre.any():
            self.centre.copy_(inputs[0])
        return super().forward(inputs - self.centre)


class Balancing(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("counts", torch.ones(2))

    def forward(self, logits, labels):
        self.counts += labels.bincount(minlength=2)
        return nn.functional.cross_entropy(logits + self.counts.log(), labels)


class Tempered(SecureFedAVGClient):
    def train(self):
        temperature = nn.Parameter(torch.ones(()))
        self.optimizer.add_param_group({"params": [temperature]})
        self.loss_func = lambda logits, labels: nn.functional.cross_entropy(logits / temperature, labels)
        return super().train()


SURVIVAL = torch.stack([FEATURES[:, 0].exp(), (torch.arange(4000) % 50 == 40).float()], 1)
REFUSALS = {
    "Cox's partial likelihood": ({"loss": cox, "data": table(0, SURVIVAL)}, "over several rows, as Cox's"),
    "a loss over pairs": ({"loss": with_pairs}, "use one that is a mean over rows"),
    "class weights by hand": ({"loss": weighted_by_hand}, "pass class weights to CrossEntropyLoss"),
    **{
        f"weights in a column of {kind}": (
            {"model": nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 2)), "loss": weighted_by_a_column}
            | {"data": table(0, torch.stack([RARE, 1 + 8 * RARE], 1).to(kind))},
            "divides by weights of its own",
        )
        for kind in (torch.float32, torch.int64)
    },
    "a model that mixes rows": ({"model": Centring(8, 2)}, "the model mixes rows"),
    "a frozen parameter that rows set": ({"model": Fitting()}, "a model that changes centre as it runs"),
    "a loss that counts labels": ({"loss": Balancing()}, "changes the loss's counts as it runs"),
    "a parameter outside the model": ({"kind": Tempered}, "a parameter that is not the model's: make it"),
    "a weighted sampler": ({"kind": Resampling}, "WeightedRandomSampler.*class weights"),
    "a subclass of an ordinary sampler": ({"kind": Repeating}, "a Sampler chooses the rows"),
    "a stream of rows": ({"data": Stream()}, "IterableDataset: use a data set with a length"),
    "all under reentrant checkpointing": (
        {"model": Reentrant(8, 1), "loss": lambda scores, labels: (scores - labels).square().mean()},
        "use_reentrant=False",
    ),
    "a label out of range": ({"data": table(0, RARE + 7 * (torch.arange(4000) == 200))}, "rows fails with IndexError"),
}


def test_what_would_go_wrong_is_refused_by_name_before_any_peers_weights_arrive(tmp_path):
    def client(ctx, number, emit):
        for name, (given, reason) in REFUSALS.items():
            with pytest.raises((ConfigError, DataError), match=reason):
                made(ctx, **{"model": nn.Linear(8, 2), "data": table(0), **given}).train()
            emit(name)

    refused = []
    run(tmp_path, client, 2, arbiter_main=lambda ctx: None, on_event=lambda party, name: refused.append(name))
    assert sorted(refused) == sorted(2 * list(REFUSALS))
    assert "row 200 fails with IndexError" in (tmp_path / "guest-9999.log").read_text()


def test_an_optimizer_that_is_made_late_cannot_move_a_parameter_outside_the_model(tmp_path):
    class Late(SecureFedAVGClient):
        def create_optimizer(self):
            self.optimizer = torch.optim.SGD([*self.model.parameters(), nn.Parameter(torch.ones(()))], 0.1)

    with pytest.raises(PeerError, match="a parameter that is not the model's"):
        run(tmp_path, lambda ctx, number, emit: made(ctx, nn.Linear(8, 2), table(number), kind=Late).train(), 2)


def test_a_layer_that_is_unfrozen_for_one_step_gets_no_gradient(tmp_path):
    class Unfreezing(TrainerCallback):
        def on_step_begin(self, args, state, control, model, **kwargs):
            model[0].requires_grad_(state.global_step == 1)

    def client(ctx, number, emit):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(8, 8).requires_grad_(False), DroppingLayers(8, 1))  # one row at a time
        before, kind = model[0].weight.clone(), partial(SecureFedAVGClient, callbacks=[Unfreezing()])
        one = made(ctx, model, table(number, RARE.float()), nn.MSELoss(), kind=kind)
        one.optimizer = torch.optim.SGD(model.parameters(), 0.1)
        with pytest.raises((ConfigError, PeerError), match=r"0\.weight"):
            one.train()
        return torch.equal(model[0].weight, before)

    def arbiter(ctx):
        with pytest.raises(PeerError):
            serve(ctx)

    assert run(tmp_path, client, 2, arbiter)[0]


def test_a_forged_model_on_which_one_row_fails_does_not_stop_the_job(tmp_path, monkeypatch):
    """The leader's weights overflow on the guest's one outlier, and `BCELoss` refuses the NaN that follows."""

    def client(ctx, number, emit):
        model = nn.Sequential(nn.Linear(8, 2), nn.Linear(2, 1), nn.Sigmoid())
        inputs = rows(number, count=COUNT).tensors[0].clone()
        inputs[0, 0] = 1e6 if number == 0 else 0
        one = made(ctx, model, TensorDataset(inputs, torch.ones(COUNT, 1)), nn.BCELoss(), rate=1e-9)
        if number == 1:

            def forge(*args, real=one.init_aggregator):
                model[0].weight.data[:, 0], model[1].weight.data[0] = 1e33, torch.tensor([1.0, -1.0])
                return real(*args)

            one.init_aggregator = forge
        one.train()
        return one.aggregator.round

    monkeypatch.setattr(_coordinator.secrets, "randbelow", lambda clients: 1)
    assert run(tmp_path, client, 2)[0] == 2
    assert "a row fails with RuntimeError" in (tmp_path / "guest-9999.log").read_text()


@pytest.mark.parametrize("forgery", ["one row's gradient overflows", "all rows but one fail", "none"])
def test_after_a_warm_start_a_loss_is_refused_for_what_it_is_and_never_for_the_weights(forgery):
    torch.manual_seed(0)
    model, target = nn.Sequential(nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 2)), torch.tensor([3.0, -2, 2, -2] * 2)
    with torch.no_grad():
        model[0].weight[0], model[0].bias[0] = 1e-3 * target, -0.98e-3 * target @ target
        model[2].weight[:, 0] = torch.tensor([1.5e38 if "overflows" in forgery else 1, 0])
    kept, others = [one.detach().clone() for one in model.parameters()], [(row, 0) for row in torch.randn(20, 8)]

    def loss(batch):
        if "fail" in forgery and not model[:2](batch[0])[:, 0].all() and model[2].weight[0, 0] == 1:
            raise ValueError
        outputs = model(batch[0])
        return (
            outputs[:, 0].logcumsumexp(0).mean()
            if forgery == "none"
            else nn.functional.cross_entropy(outputs, batch[1])
        )

    for data in (others, [(target, 1), *others]):
        rehearsal = Rehearsal(model, [*model.parameters()], Rows(data, default_collate, loss), 32, is_coarse=False)
        with pytest.raises(ConfigError, match="takes each row alone") if forgery == "none" else nullcontext():
            rehearsal.run(Mock(), 60, forgives_rows=True)
        assert all(map(torch.equal, model.parameters(), kept))
