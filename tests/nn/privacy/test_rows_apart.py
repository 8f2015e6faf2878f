"""Ways in which one row could reach another that runs beside it: through torch's kernels, or through foreign code."""

import inspect
import itertools
from collections import UserDict, namedtuple

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.overrides import handle_torch_function, has_torch_function, wrap_torch_function
from torch.utils.data import default_collate

from federatedml.nn.privacy._constants import Constants
from federatedml.nn.privacy._gradients import ClippedSum
from federatedml.nn.privacy._rehearsal import Rehearsal
from federatedml.nn.privacy._rows import Rows
from federatedml.nn.privacy.vmapped import _operations
from federatedml.nn.privacy.vmapped._side_by_side import side_by_side
from tests.nn.privacy.test_gradients import GRID, _one_thread, clipped_sum, coarsely, on_both_paths, plain_loop  # noqa: F401

SCALE = nn.Parameter(torch.ones(()))
LAYERS = {
    "linear": lambda width: nn.Linear(9, width),
    "a derived weight": lambda width: nn.utils.parametrizations.weight_norm(nn.Linear(9, width)),
    "attention": lambda width: nn.TransformerEncoderLayer(9, 3, width, dropout=0, batch_first=True),
    "convolution": lambda width: nn.Conv1d(width, width, 2, 2),
    "a derived convolution": lambda width: nn.utils.parametrizations.weight_norm(nn.Conv1d(width, width, 2, 2)),
    "transposed convolution": lambda width: nn.ConvTranspose1d(width, width, 2, 2),
}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_rows_nan_reaches_no_neighbour_in_any_type(layer):
    """Kernels for 16-bit floats read values in pairs, and at an odd width some multiply a neighbour's by zero."""
    for dtype, width in itertools.product([torch.float32, torch.bfloat16, torch.float16], [5, 33]):
        torch.manual_seed(0)
        model, rows = LAYERS[layer](width).to(dtype), list(torch.randn(8, width, 9).to(dtype))
        nan, zero = (torch.full_like(rows[0], value) for value in (torch.nan, 0))

        def loss(batch, model=model):
            return model(batch).float().square().mean() * batch.any()

        with_nan, without = (clipped_sum(model, [*rows[:4], one, *rows[4:]], 9, loss) for one in (nan, zero))
        assert np.linalg.norm(with_nan - without) < 0.01 * GRID < np.linalg.norm(without)


@pytest.mark.parametrize("empty", [torch.empty, torch.ones(1).new_empty, torch.Tensor, "like"])
def test_memory_that_a_model_leaves_unset_holds_nothing_of_another_row(empty):
    model, rows = nn.Linear(64, 64), list(torch.randn(5, 64))

    def loss(batch):
        unset = torch.empty_like(model.bias.detach()) if empty == "like" else empty(64)
        return torch.addmm(unset, batch, model.weight, beta=0).square().sum()

    torch.use_deterministic_algorithms(True)  # under which torch fills such memory with NaN
    try:
        found = clipped_sum(model, rows, 5, loss)
    finally:
        torch.use_deterministic_algorithms(False)
    assert np.linalg.norm(found - plain_loop(model, rows, loss)) < 0.01 * GRID


@on_both_paths
def test_a_row_that_reads_unset_memory_finds_zeros(at_once):
    model, rows = nn.Linear(3, 3), list(torch.randn(5, 3))
    torch.use_deterministic_algorithms(True)
    try:
        found = clipped_sum(model, rows, at_once, lambda batch: (model(batch) + torch.empty(3)).square().sum())
    finally:
        torch.use_deterministic_algorithms(False)
    assert np.linalg.norm(found - plain_loop(model, rows, lambda batch: model(batch).square().sum())) < 0.01 * GRID


@on_both_paths
@pytest.mark.parametrize("pad", [([0, 0, -1, 0, 0, 0], "reflect"), ([-1, 2, 0, 0, 0, 0], "circular")], ids=str)
def test_a_row_counts_as_zero_where_torch_would_leave_memory_unset(pad, at_once, caplog):
    def loss(batch):
        hidden = model(batch)
        return hidden.sum() + functional.pad(hidden.view(1, 1, 3, 1, 2), *pad).sum()

    model = nn.Linear(3, 6)
    assert not clipped_sum(model, list(torch.randn(5, 3)), at_once, loss).any()
    assert "leave memory unset" in caplog.text


class Packed(torch.Tensor):
    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunctionSubclass():
            return coarsely(func(*args, **kwargs or {})) if func is torch.stack else func(*args, **kwargs or {})


class PackedRow(UserDict):
    def __setitem__(self, key, value):
        super().__setitem__(key, coarsely(value))


@pytest.mark.parametrize("kind", [lambda x: {"x": x.as_subclass(Packed)}, lambda x: PackedRow({"x": x})])
def test_the_code_of_a_rows_own_class_never_gets_several_rows(kind):
    torch.manual_seed(0)
    model, others = nn.Linear(6, 6), list(map(kind, torch.randn(20, 6)))

    def loss(batch):
        return model(batch["x"]).sin().sum()

    with_it = clipped_sum(model, [*others, kind(torch.full((6,), 1e7))], 32, loss)
    assert np.linalg.norm(with_it - clipped_sum(model, others, 32, loss)) <= GRID < np.linalg.norm(with_it)


def test_a_norm_over_more_axes_than_a_row_has_does_not_take_in_its_group():
    model, rows = nn.Linear(3, 3), list(torch.randn(4, 3))
    assert not clipped_sum(
        model, rows, 4, lambda batch: functional.layer_norm(model(batch), (4, 1, 3)).exp().sum()
    ).any()


def test_a_foreign_function_is_not_listed_by_its_name():
    def relu(values):
        if has_torch_function([values]):
            return handle_torch_function(relu, [values], values)
        return values[0, 0].roll(1)  # which moves a scalar into the next row

    model, rows = nn.Linear(3, 1), list(torch.randn(4, 3))

    def loss(batch):
        return relu(batch) * model(batch).sum()

    assert np.linalg.norm(clipped_sum(model, rows, 4, loss) - plain_loop(model, rows, loss)) < 0.01 * GRID


def relu(values):
    return coarsely(values)


class TensorLike:
    def __init__(self, values):
        self.values = values

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        return coarsely(args[0].values)


@pytest.mark.parametrize(
    "operation",
    [
        wrap_torch_function(lambda values: [values])(relu),
        lambda values: functional.silu(TensorLike(values)),
        lambda values: torch.cat(namedtuple("Pair", "a b")(values, torch.ones(1, 1).as_subclass(Packed)), 1),
    ],
    ids=["a function in torch's wrapper", "an object that acts as a tensor", "a subclass in a named tuple"],
)
def test_only_torchs_own_functions_on_plain_values_run_side_by_side(operation):
    with pytest.raises(NotImplementedError):
        run_together(operation, torch.ones(4, 1, 2))


@pytest.mark.parametrize(
    "wrapped",
    [lambda row: torch.func.vjp(torch.tril, row)[0], torch.func.functionalize(torch.tril), torch.func.vmap(torch.neg)],
    ids=["vjp", "functionalize", "vmap"],
)
def test_a_models_own_transform_cannot_hide_a_call_from_its_trial(wrapped):
    with pytest.raises(NotImplementedError, match="under a transform"):
        run_together(lambda row: wrapped(row[0]), torch.ones(5, 1, 5))


def on_the_diagonal(values):
    square, index = values.new_zeros(1, 5, 2, 5), torch.arange(5)
    square[:, index, :, index] = values
    return square


@pytest.mark.parametrize(
    "operation",
    [
        pytest.param(lambda row: on_the_diagonal(row[0, :2]), id="indices as many as the group's rows"),
        pytest.param(lambda row: on_the_diagonal(row[0, :2].long()), id="the same, of integers"),
        pytest.param(lambda row: on_the_diagonal(row[0, :2] > 0), id="of booleans"),
        pytest.param(lambda row: on_the_diagonal(SCALE.expand(2)), id="of a parameter, whose gradients would mix"),
        pytest.param(lambda row: torch.linspace(row[0, :1], row[0, 1:2], 5), id="ends that are no scalars"),
        pytest.param(lambda row: row[0].tril(), id="the triangle of a vector"),
    ],
)
def test_a_call_that_mixes_made_up_rows_does_not_run_side_by_side(operation):
    """No list names these. In each, `vmap` takes the group's axis for another."""
    with pytest.raises(NotImplementedError, match="does not give each row what it gives it alone"):
        run_together(operation, torch.ones(5, 1, 5))


def run_together(operation, rows):
    """Returns each row's sum of the operation's result, which is the gradient of a scale on it."""
    [found], _ = side_by_side([SCALE], lambda row: (SCALE * operation(row).sum(), torch.ones(())), rows, len(rows))
    return found.whole().flatten()


def fails(function, *args):
    try:
        function(*args)
    except Exception:
        return True
    return False


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", [(), (2,), (2, 2)], ids=str)
def test_no_listed_operation_takes_the_groups_axis_for_one_that_a_row_lacks(shape):
    """It would then work on a group, where it fails on a row alone."""
    homes, rows, tried, wrong = (torch, torch.Tensor, functional), torch.rand(2, *shape), 0, set()
    listed = [getattr(home, name) for home in homes for name in dir(home) if _operations._is_listed(name)]
    for function, more in itertools.product(filter(callable, listed), [[], [None], [0], [-1], [(2, 2)], [-2, -1]]):

        def call(row, function=function, more=more):
            return function(row.clone(), *(row if one is None else one for one in more))

        if function is not torch.device and fails(call, rows[0]):
            tried += 1
            wrong |= set() if fails(run_together, call, rows) else {function.__name__}
    assert (wrong, tried > 1000) == (set(), True)


def test_a_model_may_switch_gradients_off_and_read_a_tensors_attributes():
    def operation(row):
        with torch.no_grad():
            scale = torch.linalg.vector_norm(row.T.to(row.device, float)) * row.shape[-1]
        return functional.logsigmoid(2**row / scale)[..., None, :1].type(torch.FloatTensor) * np.float32(2)

    rows = torch.rand(4, 1, 2)
    torch.testing.assert_close(run_together(operation, rows), torch.stack([operation(row).sum() for row in rows]))


@on_both_paths
def test_attention_with_fewer_keys_than_values_reads_no_further(at_once, caplog):
    def loss(keys):
        return functional.scaled_dot_product_attention(model(keys), keys, torch.ones(1, 1, 3, 8)).sum()

    model = nn.Linear(8, 8)
    assert not clipped_sum(model, list(torch.randn(5, 1, 1, 8)), at_once, loss).any()
    assert "as many keys as values" in caplog.text


@pytest.mark.parametrize(("dtype", "is_alone"), [(torch.float32, False), (torch.bfloat16, True), (torch.float16, True)])
def test_a_model_that_computes_in_16_bits_takes_its_rows_one_at_a_time(dtype, is_alone):
    """There `rsqrt` rounds by a row's place in its group, and one such step is more than the clip's margin."""
    model = nn.Linear(8, 8)
    rows = Rows(list(torch.randn(32, 8)), default_collate, lambda batch: model(batch).to(dtype).exp().rsqrt().mean())
    most = Rehearsal(model, [*model.parameters()], rows, 16, True).run(Constants(model, None), 60, False)
    assert (most == 1, most > 0) == (is_alone, True)


def test_autocast_counts_as_16_bits_even_where_no_argument_shows_it():
    """Under `vmap` a layer's bias is added in float32, so its output is float32 again."""
    layer = nn.Linear(2, 2).requires_grad_(False)
    with pytest.raises(NotImplementedError, match="16-bit"):
        run_together(torch.autocast("cpu", torch.bfloat16)(layer), torch.ones(4, 1, 2))


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.randn_like(torch.ones(1), generator=torch.default_generator),
        lambda: torch.normal(torch.zeros(1), 1.0, out=torch.zeros(1)),
    ],
    ids=["generator", "out"],
)
def test_a_draw_that_vmap_would_make_once_for_all_rows_is_made_for_each(draw):
    torch.manual_seed(0)
    model = nn.Linear(1, 1, bias=False)
    total = clipped_sum(model, torch.ones(64, 1), 64, lambda batch: model(batch) * (draw() > 0))
    assert 16 < total[0] / GRID < 48


@pytest.mark.parametrize(
    "operation",
    [
        lambda hidden: functional.max_pool1d(hidden, 2, 1, 1, 2),
        lambda hidden: torch.max_pool1d(hidden, 2, 1, 1, 2),
        lambda hidden: functional.conv1d(hidden, torch.ones(1, 1, 1), hidden),
    ],
    ids=["a window that lies in the padding", "the same by position", "a bias with further axes"],
)
def test_an_operation_that_reaches_past_its_row_does_not_run_side_by_side(operation):
    model = nn.Linear(2, 1)
    with pytest.raises(NotImplementedError, match="not known to keep rows apart"):
        side_by_side(
            [model.weight], lambda row: (operation(model(row)).sum(), torch.ones(())), torch.ones(4, 1, 1, 2), 4
        )


def sampling(padding):
    return lambda x: functional.grid_sample(torch.ones(1, 1, 4, 4), x.view(1, 1, 2, 2), "bilinear", padding, False)


@pytest.mark.parametrize(
    ("operation", "value"),
    [
        (sampling("reflection"), 3e38),
        (sampling("border"), np.nan),
        (lambda x: torch.linalg.eigvals(x.detach().view(2, 2)).abs(), np.nan),
    ],
    ids=["grid_sample, far away", "grid_sample, NaN", "eigvals"],
)
def test_a_row_on_which_a_kernel_would_end_the_process_counts_as_zero(operation, value):
    def loss(batch):
        return operation(model(torch.ones(1, 4)).tanh() * batch).sum() + model(batch.tanh()).sum()

    model, others = nn.Linear(4, 4), list(torch.randn(3, 4))
    with_it = clipped_sum(model, [*others, torch.full((4,), value)], 0, loss)
    assert np.linalg.norm(with_it - plain_loop(model, others, loss)) < 0.01 * GRID


class UnprintableError(NotImplementedError):
    def __repr__(self):
        raise RuntimeError("it holds a tensor that has left vmap")

    __str__ = __repr__


@pytest.mark.parametrize("error", [ValueError, NotImplementedError, UnprintableError, "a sparse row"])
def test_no_rows_failure_sends_the_others_down_the_other_path(error):
    """The paths can differ by whole gradients: these overflow float32 alone, and count in full as factors."""
    model, rows = nn.Linear(64, 64, bias=False), list(torch.ones(7, 64))

    def loss(batch):
        try:
            scale = torch.full((2,), 1e30)[batch[:, 0].long()]
        except IndexError:
            raise error from None
        return (model(batch * 1e30) * scale).sum()

    def summed(rows):
        return ClippedSum(model, [model.weight], Rows(rows, torch.stack, loss), 1, 1, 8)(range(len(rows)))

    odd = torch.ones(64).to_sparse() if error == "a sparse row" else torch.full((64,), 9.0)
    assert (summed([*rows, odd]) - summed(rows)).norm() <= 1 < summed(rows).norm()


def maxout(first, second, row):
    if bool(row.sum() > 0):
        return torch.max(first * 2, second * 2) * 3 + 1
    return torch.max(first * 3, second * 3) * 2 + 2


def test_the_first_row_to_reach_torchscript_does_not_choose_the_others_gradients():
    """Its optimizer keeps a plan from the branch that it first saw, and that has another derivative at a tie."""

    def summed(rows):
        scripted = torch.jit.CompilationUnit(inspect.getsource(maxout)).maxout
        return clipped_sum(model, rows, 0, lambda row: scripted(model["a"], model["b"], row).sum())

    model, others = nn.ParameterDict({"a": torch.ones(4), "b": torch.ones(4)}), list(torch.ones(20, 1))
    assert np.linalg.norm(summed([-torch.ones(1), *others]) - summed(others)) <= GRID


@on_both_paths
def test_a_row_that_panics_counts_as_zero_and_the_others_run_at_one_depth(at_once):
    """Rust's panics are no `Exception`. And a deeper stack could fail for rows that would have worked."""
    model, depths = nn.Embedding(5, 3), set()

    def loss(tokens):
        if torch._C._functorch.is_batchedtensor(tokens):
            depths.add(len(inspect.stack(0)))
        try:
            return model(tokens).sum()
        except IndexError:
            raise BaseException from None

    others = list(torch.arange(4))
    with_it = clipped_sum(model, [*others, torch.tensor(9)], at_once, loss)
    assert len(depths) == bool(at_once)
    assert np.linalg.norm(with_it - plain_loop(model, others, loss)) < 0.01 * GRID
