"""The sum of clipped gradients on both paths, against a plain loop over rows that shares no code with them."""

import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import default_collate
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D

from federatedml.nn.privacy._gradients import ClippedSum
from federatedml.nn.privacy._rows import Rows
from federatedml.nn.privacy._training import draw
from federatedml.nn.privacy.vmapped._per_row import Factors, Lookups, Whole
from federatedml.nn.privacy.vmapped._side_by_side import side_by_side

CLIP, GRID = 0.5, 2**18
on_both_paths = pytest.mark.parametrize("at_once", [5, 0], ids=["side by side", "one at a time"])


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    torch.set_num_threads(1)  # a process whose thread pool has run cannot safely fork


def clipped_sum(model, rows, at_once, loss=None):
    rows, trained = Rows(rows, default_collate, loss or model), [one for one in model.parameters() if one.requires_grad]
    return ClippedSum(model, trained, rows, CLIP, GRID, at_once)(range(len(rows.dataset))).numpy()


def plain_loop(model, rows, loss=None, weights=None):
    trained, total = [one for one in model.parameters() if one.requires_grad], 0
    for row, weight in zip(rows, weights or [1] * len(rows), strict=True):
        gradients = torch.autograd.grad((loss or model)(default_collate([row])), trained, materialize_grads=True)
        flat = torch.cat([gradient.to_dense().flatten() for gradient in gradients]).detach().double().numpy()
        total += weight * flat * GRID / max(CLIP, np.linalg.norm(flat))
    return 0.999 * total


class Drawn(nn.Module):
    """Tokens go through layers that are drawn at random. Some are used twice, tied, frozen or left out."""

    def __init__(self, rng):
        super().__init__()
        width = self.width = 2 * int(rng.choice([2, 20]))

        def convolution(kind):
            padding, stride = [("same", 1), (2, 2), ("valid", 1)][rng.integers(3)]
            size, groups, dilation = (
                1 if padding == "valid" else int(rng.integers(1, 4)),
                *map(int, rng.integers(1, 3, 2)),
            )
            mode = rng.choice(["zeros", "replicate"])
            return kind(width, width, size, stride, padding, dilation, groups, rng.random() < 0.5, mode)

        makers = [
            lambda: nn.Linear(width, width, bias=rng.random() < 0.5),
            lambda: nn.Linear(width, width).requires_grad_(False),
            lambda: Conv1D(width, width),
            lambda: nn.LayerNorm(width),
            lambda: nn.GroupNorm(2, width),
            lambda: nn.ConvTranspose1d(width, width, 2),
            lambda: nn.utils.parametrizations.weight_norm(nn.Linear(width, width)),
            *(lambda kind=kind: convolution(kind) for kind in (nn.Conv1d, nn.Conv2d, nn.Conv3d)),
        ]
        self.tokens = nn.Embedding(11, width, padding_idx=rng.choice([None, 0, -1]))
        self.places, self.head, self.unused = nn.Embedding(9, width), nn.Linear(width, 11), nn.Linear(1, 1)
        self.layers = nn.ModuleList(makers[index]() for index in rng.integers(len(makers), size=4))
        self.order, self.looks_twice, self.reaches_in = rng.integers(4, size=5).tolist(), *(rng.random(2) < 0.4)
        if rng.random() < 0.4:
            self.head.weight = self.tokens.weight

    def forward(self, batch):
        tokens, labels = batch
        hidden = self.tokens(tokens) + self.places(torch.arange(tokens.shape[1]))
        if self.looks_twice:
            hidden = hidden * self.tokens(tokens.flip(1))
        for layer in map(self.layers.__getitem__, self.order):
            if hasattr(layer, "kernel_size") or isinstance(layer, nn.GroupNorm):
                more_axes = [1] * (len(getattr(layer, "kernel_size", [1])) - 1)
                hidden = layer(hidden.mT.reshape(1, self.width, -1, *more_axes)).flatten(2).mT[:, :9]
            else:
                hidden = layer(hidden)
            hidden = nn.functional.elu(hidden * 1, inplace=True)
        loss = nn.functional.cross_entropy(self.head(hidden).mean(1), labels)
        return loss + self.head.weight.square().mean() if self.reaches_in else loss


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("seed", range(40))
def test_the_sum_is_that_of_a_plain_loop_over_rows(seed):
    torch.manual_seed(seed)
    model = Drawn(np.random.default_rng(seed)).double()
    rows = [(torch.randint(11, (2 + 5 * (index % 2),)), index) for index in range(11)]
    source = Rows(rows, default_collate, model)
    trained = [one for one in model.parameters() if one.requires_grad]
    side_by_side(trained, source.loss_of, source.stack(rows[:8:2]), 4)  # or the fast path would not be under test
    for at_once in (4, 0):
        # The slack on a norm is a millionth of the largest that it could be, and is all that differs.
        assert np.linalg.norm(clipped_sum(model, rows, at_once) - plain_loop(model, rows)) < 1e-4 * GRID


def test_no_large_layers_gradient_is_made_whole():
    to_channels = nn.Sequential(nn.Flatten(), nn.Unflatten(1, (96, 2)))
    layers = nn.Embedding(500, 64), Conv1D(64, 64), to_channels, nn.Conv1d(96, 64, 2), nn.Flatten(), nn.Linear(64, 9)
    model = nn.Sequential(*layers)
    rows = Rows([], default_collate, lambda tokens: model(tokens).sum())
    gradients, _ = side_by_side([*model.parameters()], rows.loss_of, torch.randint(500, (7, 1, 3)), 7)
    assert list(map(type, gradients)) == [Lookups, *[Factors, Whole] * 3]


class Odd(nn.Module):
    """It ties weights, uses one twice, leaves one unused, and mixes the rows of a batch."""

    def __init__(self, is_recurrent=False):
        super().__init__()
        self.first, self.last, self.unused = nn.Linear(40, 40), nn.Linear(40, 40), nn.Linear(1, 1)
        self.last.weight, self.gru = self.first.weight, nn.GRU(40, 40, batch_first=True) if is_recurrent else None

    def forward(self, inputs):
        hidden = self.first(self.first(inputs + inputs.mean(0)).tanh())
        if self.gru and hidden.sum() > -1e30:
            hidden = self.gru(hidden)[0]
        return self.last(hidden).square().mean()


@on_both_paths
@settings(max_examples=12)
@given(st.floats(width=32), st.integers(0, 12), st.booleans())
def test_one_row_however_wild_moves_the_sum_by_at_most_the_grid(at_once, wild, place, is_recurrent):
    torch.manual_seed(place)
    model, rows = Odd(is_recurrent), [torch.randn(1 + index % 3, 40) * 10 for index in range(12)]
    with_it = clipped_sum(model, [*rows[:place], torch.full((2, 40), wild), *rows[place:]], at_once)
    assert np.linalg.norm(with_it - clipped_sum(model, rows, at_once)) <= GRID


@pytest.mark.parametrize("size", [1e3, 1e8, 1e18])
def test_positions_that_cancel_cannot_hide_a_rows_size(size):
    """Two huge outer products nearly cancel, so the Gram matrices' rounding is larger than the true norm."""
    torch.manual_seed(0)
    model, direction = nn.Linear(64, 64, bias=False), torch.randn(64)
    for _ in range(20):
        row = (size * torch.randn(64)).repeat(2, 1)
        row[1, 0] = row[1, 0].nextafter(torch.zeros(()))
        total = clipped_sum(model, [row], 1, lambda batch: ((out := model(batch))[:, 0] - out[:, 1]) @ direction)
        assert 0 < np.linalg.norm(total) <= GRID


def test_a_factor_whose_squares_underflow_cannot_hide_a_rows_size():
    left, right = (torch.full((1, 1, 2, 64), value, dtype=torch.float64) for value in (1e-163, 1e150))
    assert (factors := Factors(left, right)).squared_norms() >= factors.whole().square().sum() > 0


class Touchy(nn.Linear):
    """A negative first value makes it fail, in one of several ways."""

    def __init__(self, fault):
        super().__init__(2, 1)
        self.fault = fault

    def forward(self, inputs):
        score = (super().forward(inputs) + 0 * inputs[:, :1].sqrt()).sigmoid()
        return nn.BCELoss()(score, torch.ones_like(score)) if self.fault == "raises" else score.nan_to_num().sum()


class Unreadable(list):
    def __getitem__(self, index):
        if (row := super().__getitem__(index))[0] < 0:
            raise OSError("the file is damaged")
        return row


@on_both_paths
@pytest.mark.parametrize("fault", ["raises", "is not finite", "cannot be read"])
def test_a_row_that_fails_counts_as_zero_and_changes_nothing_else(fault, at_once, caplog):
    torch.manual_seed(0)
    model, good = Touchy(fault), list(torch.rand(9, 2))
    wanted, rows = plain_loop(model, good), [*good[:3], -torch.ones(2), *good[3:], -torch.ones(2)]
    total = clipped_sum(model, Unreadable(rows) if fault == "cannot be read" else rows, at_once)
    assert np.linalg.norm(total - wanted) < 1e-5 * GRID
    assert caplog.text.count("Such rows count as zero") == 1


class Writing(nn.Linear):
    """Only a row whose token is in range gets as far as the `write`, as forged weights could arrange."""

    def __init__(self, write):
        super().__init__(2, 1)
        self.write, self.note, self.frozen = write, 0, nn.Parameter(torch.ones(2), requires_grad=False)
        self.register_buffer("seen", torch.zeros(()))
        self.register_buffer("unset", None)
        self.register_buffer("twin", self.seen)
        for name, half in zip(("low", "high"), torch.zeros(2, 3), strict=True):
            self.register_buffer(name, half)
        self.last = nn.Identity()

    def get_extra_state(self):
        return self.note

    def set_extra_state(self, state):
        self.note = state + self.seen.numel() - 1  # which fails, or is wrong, until that buffer is put back

    def forward(self, tokens):
        inputs = torch.eye(2)[tokens]
        with torch.no_grad():
            self.write(self)
        return super().forward(inputs).sum()


WRITES = {
    "a trained parameter": lambda model: model.weight.clamp_(7, 9),
    "its data": lambda model: model.bias.data.add_(1),
    "the sign of a zero": lambda model: model.seen.data.neg_(),
    "a frozen parameter": lambda model: model.frozen.clamp_(7, 9),
    "a buffer, replaced": lambda model: setattr(model, "seen", torch.ones(3)),
    "a buffer, deleted": lambda model: (setattr(model, "note", 1), delattr(model, "seen")),
    "a buffer that was None": lambda model: setattr(model, "unset", torch.ones(3)),
    "a buffer under its second name": lambda model: setattr(model, "twin", torch.ones(3)),
    "a buffer that shares its memory": lambda model: model.high.fill_(5),
    "a buffer, made an attribute": lambda model: (delattr(model, "twin"), setattr(model, "twin", torch.ones(3))),
    "a buffer, made unsaved": lambda model: model.register_buffer("twin", model.twin, persistent=False),
    "the order of the buffers": lambda model: (delattr(model, "seen"), model.register_buffer("seen", model.twin)),
    "a layer": lambda model: setattr(model, "last", nn.Tanh()),
    "extra state with no hash": lambda model: setattr(model, "note", {}.values()),
    "extra state": lambda model: setattr(model, "note", 1),
}


@pytest.mark.parametrize("at_once", [5, 1, 0])
@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_what_a_row_writes_is_undone_and_stops_nothing(write, at_once, caplog):
    def state():
        saved = model.state_dict().items()  # a file gets all of each tensor's memory
        held = [(name, bytes(one.untyped_storage()) if torch.is_tensor(one) else one) for name, one in saved]
        return repr(model), held, model.twin.tolist()

    model = Writing(write)
    before, total = state(), clipped_sum(model, [9, 9, 1, 9], at_once)
    assert state() == before
    assert "That is undone" in caplog.text
    assert math.dist(total, plain_loop(model, [1])) < 1e-5 * GRID


@pytest.mark.parametrize("generator", [random, np.random], ids=["Python's", "NumPy's"])
def test_rows_do_not_share_a_random_draw(generator):
    """As LayerDrop draws. With one draw for a group, a row that makes the group run again would move all of it."""
    model = nn.Linear(1, 1, bias=False)
    generator.seed(0)
    total = clipped_sum(model, torch.ones(64, 1), 64, lambda batch: model(batch) * (generator.random() < 0.5))
    assert 16 < total[0] / GRID < 48


@on_both_paths
def test_a_parameter_in_a_plain_list_gets_its_gradient(at_once):
    model, rows = Odd(), list(torch.randn(3, 2, 40))
    hidden = [model.first.weight]

    def loss(batch):
        return model(batch) + (batch @ hidden[0]).sum()

    assert np.linalg.norm(clipped_sum(model, rows, at_once, loss) - plain_loop(model, rows, loss)) < 1e-4 * GRID


@on_both_paths
def test_a_row_is_scaled_by_its_class_weight_after_it_is_clipped(at_once):
    model, rows = nn.Linear(3, 3), [(torch.randn(3) * 9, label) for label in (0, 1, 1, 2)]

    def loss(batch):
        return nn.CrossEntropyLoss(torch.tensor([1.0, 8.0, 2.0]))(model(batch[0]), batch[1])

    wanted = plain_loop(model, rows, loss, weights=[1 / 8, 1, 1, 1 / 4])
    assert math.dist(clipped_sum(model, rows, at_once, loss), wanted) < 1e-5 * GRID


class Chaotic(nn.Module):
    """As forged weights can, it turns the last bits of a row's activations into a whole other gradient."""

    def __init__(self):
        super().__init__()
        self.tokens, self.first, self.last = nn.Embedding(50, 37), nn.Linear(37, 91), nn.Linear(91, 3)

    def forward(self, tokens):
        hidden = self.last(nn.functional.gelu(self.first(self.tokens(tokens))).sigmoid())
        return (hidden * (1e8 * hidden.detach()).sin()).sum()


@pytest.mark.parametrize("at_once", [16, 1, 0])
@pytest.mark.parametrize(("row", "displaces"), [([7], True), ([7, 8, 9], False), ([999], True)])
def test_forged_weights_make_a_row_count_as_three_at_most(row, displaces, at_once):
    """A random order of one row more is one of the others, in which it takes a row's slot and sends that to the end."""
    torch.manual_seed(0)
    model, others = Chaotic(), list(torch.randint(50, (40, 1)))
    rows = [*others[:3], torch.tensor(row), *(others[4:] + others[3:4] if displaces else others[3:])]
    moved = np.linalg.norm(clipped_sum(model, rows, at_once) - clipped_sum(model, others, at_once))
    assert moved <= (3 if at_once > 1 else 1) * GRID


def product(factors):
    return factors.prod()


@pytest.mark.parametrize("compiled", [lambda function: function, torch.jit.script], ids=["in Python", "in TorchScript"])
def test_an_operation_that_looks_at_all_rows_values_does_not_run_side_by_side(compiled):
    """The gradient of `prod` is worked out in another way if any row has a zero, and so has other last bits."""
    torch.manual_seed(0)
    model, others = nn.Linear(6, 6, bias=False), list(torch.rand(20, 6))
    model.weight.data, prod = torch.eye(6), compiled(product)

    def amplified(batch):
        first, *rest = (factors := model(batch))[0].unbind()
        return 1e12 * (prod(factors) - math.prod(rest, start=first))

    with_it = clipped_sum(model, [*others, torch.zeros(6)], 32, amplified)
    assert math.dist(with_it, clipped_sum(model, others, 32, amplified)) <= GRID


SMALL = {"vocab_size": 30, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "pad_token_id": 0}


@pytest.mark.parametrize("kind", ["gpt2", "bert", "roberta", "llama", "gpt_neox"])
def test_common_language_models_run_side_by_side(kind):
    config = AutoConfig.for_model(kind, **SMALL, intermediate_size=16)
    model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    rows = Rows([], default_collate, lambda tokens: model(tokens, attention_mask=tokens.sign(), labels=tokens).loss)
    gradients, _ = side_by_side([*model.parameters()], rows.loss_of, torch.randint(1, 30, (3, 1, 5)), 3)
    assert all(one.squared_norms().shape == (3,) for one in gradients)


def test_a_row_that_overwrites_its_tokens_after_the_lookup_stays_within_itself():
    model, others = nn.Embedding(9, 3), list(torch.randint(1, 9, (6, 4)))

    def loss(tokens):
        hidden = model(tokens)
        tokens.masked_fill_(tokens == 0, -100)
        return hidden.sum()

    with_it = clipped_sum(model, [torch.zeros(4, dtype=torch.long), *others], 8, loss)
    assert math.dist(with_it, clipped_sum(model, others, 8, loss)) <= GRID


@on_both_paths
def test_a_row_that_fails_with_gradients_turned_off_does_not_leave_them_off(at_once):
    model = nn.Linear(2, 1)

    def loss(tokens):
        before = torch.is_grad_enabled()
        torch.set_grad_enabled(False)
        inputs = torch.eye(2)[tokens]
        torch.set_grad_enabled(before)
        return model(inputs).sum()

    with torch.enable_grad():
        total = clipped_sum(model, [9, 0, 1], at_once, loss)
    assert math.dist(total, plain_loop(model, [0, 1], loss)) < 1e-5 * GRID


def test_a_frozen_parameter_that_a_row_ties_to_its_graph_is_the_same_one_afterwards():
    """The optimizer holds it too."""
    model = nn.Linear(2, 1)
    model.limit = limit = nn.Parameter(torch.tensor(9.0), requires_grad=False)
    clipped_sum(model, [torch.ones(2)], 0, lambda batch: model.limit.copy_(model(batch).sum()))
    assert model.limit is limit and limit == 9 and not limit.requires_grad


def test_a_rolled_scalar_stays_with_its_row():
    """Under `vmap`, torch rolls it into the next."""
    model, rows = nn.Linear(2, 1), list(torch.rand(5, 2))

    def loss(batch):
        return model(batch).sum().roll(1) * batch.sum()

    assert math.dist(clipped_sum(model, rows, 5, loss), plain_loop(model, rows, loss)) < 1e-5 * GRID


def test_a_row_cannot_tie_a_buffer_to_its_own_graph():
    model, others = nn.Linear(2, 1), list(torch.rand(6, 2))
    model.register_buffer("limit", torch.tensor(9.0))

    def loss(batch):
        if (peak := model(batch).square().sum()) > model.limit:
            model.limit.copy_(peak)
        return peak / model.limit

    with_it = clipped_sum(model, [torch.full((2,), 1e4), *others], 0, loss)
    assert model.limit.grad_fn is None
    assert math.dist(with_it, plain_loop(model, others, loss)) <= GRID


def test_only_torchs_own_collator_is_given_several_rows():
    class Scaling:
        data_collator = staticmethod(default_collate)

        def __call__(self, some):
            return (batch := default_collate(some)) / batch.max()

    rows = Rows([torch.ones(1), torch.full((1,), 255.0)], Scaling(), None)
    assert rows.stack([rows.fetch(0)[1], rows.fetch(1)[1]]).flatten().tolist() == [1, 1]


def test_an_operator_under_a_listed_name_is_not_listed():
    model = nn.Linear(4, 4)
    with pytest.raises(NotImplementedError, match="embedding"):
        side_by_side(
            [model.weight], lambda row: torch.ops.aten.embedding(model.weight.T, row), torch.ones(2, 1).long(), 2
        )


def test_one_rows_layout_in_memory_does_not_change_how_the_others_are_run():
    """torch stacks rows with their channels last only if all are so, and a convolution then rounds in another way."""
    model, layouts = nn.Conv2d(3, 2, 3), []
    others, odd = list(torch.randn(4, 2, 8, 8, 3).permute(0, 1, 4, 2, 3)), torch.randn(2, 3, 8, 8)

    def loss(clips):
        layouts.append(clips.stride())
        return model(clips[0]).sum()

    for rows in (others, [*others, odd]):
        clipped_sum(model, rows, 5, loss)
    assert layouts[0] == layouts[1]


@on_both_paths
def test_a_row_with_no_positions_counts_like_any_other(at_once):
    model, rows = nn.Sequential(nn.Linear(8, 40), nn.Linear(40, 1)), [torch.randn(visits, 8) for visits in (2, 0, 1)]

    def loss(batch):
        return model[1](model[0](batch).sum(1) + 1).sum()

    assert math.dist(clipped_sum(model, rows, at_once, loss), plain_loop(model, rows, loss)) < 1e-4 * GRID


@on_both_paths
def test_an_error_in_clipping_stops_nothing(at_once, monkeypatch, caplog):
    monkeypatch.setattr(Whole, "squared_norms", lambda self: 1 / 0)
    assert not clipped_sum(nn.Linear(2, 1), torch.ones(3, 2), at_once).any()
    assert "fails with ZeroDivisionError" in caplog.text


def test_rows_are_drawn_in_a_random_order():
    firsts = np.array([draw(100, 0.5)[:2] for _ in range(400)])
    assert 0.35 < (firsts[:, 0] < firsts[:, 1]).mean() < 0.65
    assert 40 < firsts.mean() < 60


@pytest.mark.parametrize("token", [0, -3, 13], ids=["padding", "below the range", "above it"])
def test_a_lookup_in_a_derived_table_stays_within_its_row(token):
    """LoRA looks tokens up in a transposed weight. For that, `vmap` lays all rows' tables end to end."""
    torch.manual_seed(0)
    model, others = nn.Linear(10, 4, bias=False), [torch.tensor([0, 1 + index]) for index in range(4)]

    def loss(tokens):
        return (nn.functional.embedding(tokens, model.weight.T, padding_idx=0) - 9).square().sum()

    without = clipped_sum(model, others, 5, loss)
    assert np.linalg.norm(without - plain_loop(model, others, loss)) < 1e-5 * GRID
    with_it = clipped_sum(model, [others[0], torch.tensor([token, token]), *others[1:]], 5, loss)
    assert np.linalg.norm(with_it - without) < 1e-5 * GRID


SCRIPTED_PRODUCT = torch.jit.script(product)


@pytest.mark.parametrize(
    "look_up",
    [
        lambda table, tokens: table(tokens),  # it fails for one row, and so for its whole group
        lambda table, tokens: table(tokens) * torch.ones(2).prod(),
        lambda table, tokens: table(tokens) * bool(tokens >= 0),
        lambda table, tokens: table(tokens) * SCRIPTED_PRODUCT(table.weight[0]),
    ],
    ids=["a row's own error", "an unlisted operation", "a branch", "TorchScript"],
)
def test_a_model_that_catches_errors_takes_its_fallback_only_for_the_rows_that_fail(look_up):
    torch.manual_seed(0)
    model, rows = nn.Embedding(5, 3), [*torch.randint(5, (20,)), torch.tensor(7)]

    def with_fallback(tokens):
        try:
            return look_up(model, tokens).square().sum()
        except Exception:
            return -model.weight.square().sum()

    assert math.dist(clipped_sum(model, rows, 32, with_fallback), plain_loop(model, rows, with_fallback)) < GRID / 1000


def coarsely(tensor):
    """With one scale for the whole tensor, as quantized layers and compressed activations have."""
    step = tensor.detach().abs().max() / 127
    return (tensor / step).round() * step


class Quantizing(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        with torch._C._DisableTorchDispatch():
            plain = [torch.Tensor._make_subclass(torch.Tensor, one) if type(one) is cls else one for one in args]
            return func(coarsely(plain[0]), *plain[1:]) if func is torch.ops.aten.mm.default else func(*plain, **kwargs)


@pytest.mark.parametrize("how", ["a hook on saved tensors", "a subclass of Tensor"])
def test_a_models_own_code_never_gets_several_rows_in_one_tensor(how):
    torch.manual_seed(0)
    model, others = nn.Linear(6, 6), list(torch.randn(20, 6))
    frozen = torch.Tensor._make_subclass(Quantizing, torch.randn(6, 6))

    def loss(batch):
        if how == "a subclass of Tensor":
            return model(batch @ frozen).tanh().sum()
        with torch.autograd.graph.saved_tensors_hooks(coarsely, lambda kept: kept):
            return model(batch).sin().sum()

    with_it = clipped_sum(model, [*others, torch.full((6,), 1e7)], 32, loss)
    assert math.dist(with_it, without := clipped_sum(model, others, 32, loss)) <= GRID < np.linalg.norm(without)


def test_weight_norm_reads_no_other_rows_length():
    """torch's own kernel takes one length for each unit on trust, and reads on past a shorter tensor."""

    class Shared(nn.Module):
        def __init__(self):
            super().__init__()
            self.direction, self.length = (
                nn.Parameter(torch.randn(6, 4).double()),
                nn.Parameter(torch.ones(1, 1).double()),
            )

        def forward(self, batch):
            return (batch @ torch._weight_norm(self.direction, self.length, 0).T).square().mean()

        def by_the_formula(self, batch):
            return (batch @ (self.length * self.direction / self.direction.norm(dim=1, keepdim=True)).T).square().mean()

    model, rows = Shared(), list(torch.randn(5, 4).double())
    assert np.allclose(clipped_sum(model, rows, 5), plain_loop(model, rows, model.by_the_formula))
