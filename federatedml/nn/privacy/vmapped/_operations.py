"""The operations that may run on several rows side by side, and those that need a guard even on one.

Under `vmap` no row's result depends on another's, but for its last bits: some kernels and gradients, such as that of
`prod`, choose a formula by looking at the whole tensor. Forged weights could turn those bits into other gradients.
And `roll` moves a scalar into the next row.
So this lists the operations that do nothing of the kind, and a model with any other takes its rows one at a time.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from types import EllipsisType, MethodWrapperType, NoneType
from typing import Any

import numpy as np
import torch
from torch._C import _is_any_autocast_enabled
from torch.utils._python_dispatch import TorchDispatchMode

_DESCRIPTIONS = """get len item tolist bool int float index dim ndimension size numel stride element_size
    is_contiguous is_floating_point is_complex is_autocast_enabled set_grad_enabled result_type finfo iinfo device"""
_NEW_TENSORS = """tensor as_tensor arange linspace eye empty zeros ones full empty_like zeros_like ones_like full_like
    new_tensor new_empty new_zeros new_ones new_full rand randn randint rand_like randn_like bernoulli normal uniform"""
_COPIES = """to type type_as cpu cuda double half bfloat16 long byte clone contiguous copy fill zero detach getitem
    setitem view view_as reshape reshape_as flatten unflatten squeeze unsqueeze expand expand_as broadcast_to
    broadcast_tensors permute transpose t swapaxes movedim narrow select split chunk unbind unfold fold cat concat
    stack hstack vstack repeat repeat_interleave tile flip pad tril triu diagonal gather index_select scatter
    masked_fill where one_hot embedding pixel_shuffle interpolate"""
_ELEMENTWISE = """radd rsub rmul rdiv rpow iadd isub imul idiv truediv rtruediv itruediv floordiv floor_divide mod and
    or xor invert relu6 leaky_relu prelu elu selu celu gelu silu mish glu softplus softsign hardtanh hardswish
    hardsigmoid logsigmoid log_sigmoid dropout dropout1d dropout2d dropout3d alpha_dropout"""
_REDUCTIONS = """sum mean var std max min amax amin argmax argmin any all cumsum logsumexp softmax log_softmax norm
    linalg_vector_norm normalize cosine_similarity sort topk layer_norm group_norm instance_norm rms_norm weight_norm"""
_POOLS = [f"{kind}_pool{axes}d" for kind in ("max", "avg", "adaptive_max", "adaptive_avg") for axes in (1, 2, 3)]
_PRODUCTS = """linear bilinear matmul rmatmul mm bmm mv dot outer addmm baddbmm einsum conv1d conv2d conv3d
    conv_transpose1d conv_transpose2d conv_transpose3d scaled_dot_product_attention multi_head_attention_forward"""
_LOSSES = """cross_entropy nll_loss binary_cross_entropy binary_cross_entropy_with_logits mse_loss l1_loss
    smooth_l1_loss huber_loss poisson_nll_loss kl_div"""
_LISTED = {*" ".join([_DESCRIPTIONS, _NEW_TENSORS, _COPIES, _ELEMENTWISE, _REDUCTIONS, _PRODUCTS, _LOSSES]).split()}
_PLAIN = {
    *(bool, int, float, complex, str, slice, NoneType, EllipsisType, np.ndarray, *np.sctypeDict.values()),
    *(torch.Size, torch.dtype, torch.device, torch.layout, torch.memory_format, type(torch.FloatTensor)),
}

_ZEROED: dict[Any, Any] = {
    torch.empty: torch.zeros,
    torch.empty_like: torch.zeros_like,
    torch.Tensor.new_empty: torch.Tensor.new_zeros,
}
# These crash or hang on NaN or on a huge value, which forged weights could give one chosen row. By where it goes in:
_FRAGILE = {"grid_sample": 1, "grid_sampler": 1, "grid_sampler_2d": 1, "linalg_eigvals": 0, "binomial": 0}
_HUGE = 2.0**24


def guarded(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Makes a row's call, but raises where torch would end the process or read what an earlier row left in memory."""
    if (name := getattr(function, "__name__", "")) in _FRAGILE:
        place = _FRAGILE[name]
        fragile = [args[place]] if len(args) > place else filter(torch.is_tensor, kwargs.values())
        if not all((one.abs() < _HUGE).all() for one in fragile):
            raise RuntimeError(f"{name} is given NaN or a huge value, on which it could end the process")
    if name == "scaled_dot_product_attention":
        given = dict(zip(("query", "key", "value"), args, strict=False), **kwargs)
        if given["key"].shape[-2] != given["value"].shape[-2]:
            raise RuntimeError("attention needs as many keys as values, or torch reads past them")
    result = _ZEROED.get(function, function)(*args, **kwargs)
    if function is torch.nn.functional.pad and kwargs["mode"] != "constant":
        crops_circle = kwargs["mode"] == "circular" and min(args[1]) < 0
        if crops_circle or not result.numel():
            raise RuntimeError("with a pad that crops in this way, torch would leave memory unset: use a slice")
    return result


def require_listed(function: Any) -> None:
    """Any function can take a listed name, so it must also be one of torch's own."""
    name = getattr(function, "__name__", "").strip("_")
    owner = function.__self__ if type(function) is MethodWrapperType else function  # of an attribute's getter
    if id(owner) not in _torchs_own() or not _is_listed(name):
        raise NotImplementedError(f"{name or function} is not known to keep rows apart to the last bit")


def require_plain(argument: Any, rows: int) -> None:
    """The code of any other class could be called with all of these rows at once."""
    if type(argument) in (torch.Tensor, torch.nn.Parameter):
        if rows > 1 and (argument.dtype in (torch.float16, torch.bfloat16) or _is_any_autocast_enabled()):
            # Some kernels round those by a row's place, which can move its gradient by hundredths of its length.
            # And convolutions read them in pairs, so that an odd width takes in a neighbour's NaN.
            raise NotImplementedError("in 16-bit floats, a row's result can depend on its place in the group")
    elif type(argument) not in _PLAIN and not any(argument is kind for kind in (bool, int, float)):
        raise NotImplementedError(f"the code of {type(argument).__name__} would see all rows at once")


def require_apart(function: Any, args: Any, kwargs: dict[str, Any]) -> None:
    """Refuses those uses of a listed operation in which it does not keep to one row."""
    name = function.__name__

    def argument(place: int, keyword: str, default: Any) -> Any:
        return args[place] if len(args) > place else kwargs.get(keyword, default)

    if "generator" in kwargs or kwargs.get("out") is not None:
        use = "with a generator or an output"  # some then draw once for all rows
    elif name.startswith("conv") and getattr(argument(2, "bias", None), "ndim", 1) != 1:
        use = "with such a bias"
    elif name.startswith("max_pool") and np.max(argument(4, "dilation", 1)) > 1:
        use = "with dilation"  # a window can then lie in the padding, and its gradient goes to the next row
    else:
        return
    raise NotImplementedError(f"{name} {use} is not known to keep rows apart")


class Unseen(TorchDispatchMode):
    """Refuses operations that get to torch's kernels with no call in Python to check, as TorchScript's do."""

    has_raised = False  # for all rows of the group, even if the model then caught the error
    is_running = False  # an operation that it has let through

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket.__name__ not in ("lift_fresh", "empty", "detach"):  # as in `torch.from_numpy`
            self.has_raised = True
            raise NotImplementedError(f"{func} is called from compiled code, which is not known to keep rows apart")
        self.is_running = True
        try:
            result = func(*args, **kwargs or {})
            return result.zero_() if func.overloadpacket.__name__ == "empty" else result
        finally:
            self.is_running = False

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """For a call from Python, which is checked there."""
        self.__exit__(None, None, None)  # type: ignore[no-untyped-call]
        try:
            yield
        except BaseException:
            self.has_raised = True
            raise
        finally:
            self.__enter__()  # type: ignore[no-untyped-call]


@functools.cache
def _torchs_own() -> dict[int, Any]:
    """Its functions, methods and attributes, by id. `torch.ops` is left out, since anyone can add to that."""
    homes = torch, vars(torch)["_C"], torch.nn.functional, torch.linalg, torch.special, *torch.Tensor.__mro__
    return {id(member): member for home in homes for member in vars(home).values()}


@functools.cache
def _is_listed(name: str) -> bool:
    """torch marks most elementwise operations itself."""
    if name in _LISTED or name in _POOLS:
        return True
    operation = getattr(torch.ops.aten, name, None)
    forms: list[str] = getattr(operation, "overloads", list)()
    return any(torch.Tag.pointwise in getattr(operation, form).tags for form in forms)
