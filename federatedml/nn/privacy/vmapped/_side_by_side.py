"""Several rows' gradients in one pass. `vmap` runs the model as if on one row, which is why rows cannot mix."""

import random
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch.func import vmap
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from federatedml.nn.privacy.vmapped._layers import Use, call_of, gradient_of
from federatedml.nn.privacy.vmapped._operations import Unseen, require_apart, require_listed, require_plain
from federatedml.nn.privacy.vmapped._per_row import PerRow
from federatedml.nn.privacy.vmapped._trials import Trials

RowLoss = Callable[[Any], tuple[Tensor, Tensor]]  # a row's loss, and its class weight


def side_by_side(
    trained: Sequence[Tensor], loss_of: RowLoss, stacked: Any, rows: int
) -> tuple[list[PerRow | None], Tensor]:
    """Each parameter's gradients, and the rows' class weights. It raises if the model cannot be run in this way."""
    uses, unseen = defaultdict[int, list[Use]](list), Unseen()  # type: ignore[no-untyped-call]
    marker, trials = torch.zeros(rows, device=trained[0].device, requires_grad=True), Trials(rows)
    copies = [one.detach().expand(rows, *one.shape).requires_grad_() for one in trained]  # views, which cost nothing

    def one_row(batch: Any, own_marker: Tensor, own_copies: list[Tensor]) -> tuple[Tensor, Tensor]:
        with unseen, _Tapping(dict(zip(map(id, trained), own_copies, strict=True)), own_marker, uses, unseen, trials):
            return loss_of(batch)

    generators, unwritten = other_generators(), _Unwritten.apply(marker, *copies)  # type: ignore[no-untyped-call]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        losses, weights = vmap(one_row, randomness="different")(stacked, marker, copies)
        trials.require_passed()
    if unseen.has_raised:
        raise RuntimeError("the model caught an error, so one row could have chosen the way that all of them took")
    _, *found = torch.autograd.grad(losses.sum(), [marker, *copies, *trained], allow_unused=True)
    unwritten.backward()
    if other_generators() != generators:
        raise RuntimeError("the model draws random numbers from Python or NumPy, which its rows would share")
    if any(stray is not None for stray in found[len(copies) :]):
        raise RuntimeError("a parameter was used where torch does not show it")
    return [gradient_of(one, uses[id(one)], rest) for one, rest in zip(trained, found, strict=False)], weights.detach()


def other_generators() -> list[Any]:
    """Their states. `vmap` gives each row numbers of its own from torch's generator only."""
    _, words, *position = np.random.get_state()
    return [random.getstate(), np.asarray(words).tobytes(), *position]


class _Unwritten(torch.autograd.Function):
    """Its backward pass raises if one of the tensors has been written to. The rows' copies share their memory."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        return torch.zeros(())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, ...]:
        return (None,) * len(ctx.saved_tensors)


class _Tapping(TorchFunctionMode):
    """Sees every call of torch's. A known operation gets a tap on its output, and no gradient for its weight.

    Any other gets the row's own copy of a trained parameter, so that its gradient is made whole.
    """

    def __init__(
        self,
        copies: Mapping[int, Tensor],
        marker: Tensor,
        uses: Mapping[int, list[Use]],
        unseen: Unseen,
        trials: Trials,
    ) -> None:
        super().__init__()
        self._copies, self._marker, self._uses, self._unseen, self._trials = copies, marker, uses, unseen, trials

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.requires_grad_:  # as adapters call it for checkpointing; `vmap` would refuse
            return args[0]
        if self._unseen.is_running:
            return func(*args, **kwargs or {})
        with self._unseen.lifted(), _past_any_hooks():
            require_listed(func)
            require_apart(func, args, kwargs or {})
            return self._call(func, args, kwargs or {})

    def _call(self, func: Any, args: Any, kwargs: Any) -> Any:
        own, call = self._own(list(args)), call_of(func, args, kwargs)
        named = {name: self._own(value) for name, value in kwargs.items()}
        if call is None or id(weight := args[call.weight_at]) not in self._copies:
            return self._trials.call(_APART.get(func, func), own, named)
        own[call.weight_at] = weight.detach()
        outputs = self._trials.call(func, own, named)
        if not torch.is_grad_enabled():
            return outputs
        self._uses[id(weight)].append(use := Use(call))
        return _Tap.apply(use, self._marker, own[call.inputs_at], outputs)  # type: ignore[no-untyped-call]

    def _own(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._own, value))
        require_plain(value, self._trials.rows)
        return self._copies.get(id(value), value)


def _past_any_hooks() -> AbstractContextManager[Any]:
    """A model's own hook on saved tensors would see all rows at once. So if it has one, they are saved as they are."""
    try:
        with disable_saved_tensors_hooks(""):  # which raises if there is one
            return nullcontext()
    except RuntimeError:
        return saved_tensors_hooks(Tensor.detach, lambda saved: saved)


def _look_up(tokens: Tensor, table: Tensor, padding_idx: int | None = None, **options: Any) -> Tensor:
    """For an embedding, `vmap` lays the rows' tables end to end, so a token out of range would reach another row's."""
    if options.get("max_norm") is not None or options.get("scale_grad_by_freq"):
        raise NotImplementedError("an embedding with max_norm or scale_grad_by_freq")
    entries = table[tokens.where(tokens >= 0, len(table))]
    if padding_idx is None:
        return entries
    return entries.where(tokens[..., None] != padding_idx % len(table), entries.detach())


def _look_up_directly(
    weight: Tensor, indices: Tensor, padding_idx: int = -1, scale_grad_by_freq: bool = False, sparse: bool = False
) -> Tensor:
    return _look_up(indices, weight, None if padding_idx < 0 else padding_idx, scale_grad_by_freq=scale_grad_by_freq)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """torch's own kernel does not check the shape of `g`, and would read on into the next row's."""
    return v * (g / torch.norm_except_dim(v, 2, dim))


_APART: dict[Any, Callable[..., Tensor]] = {
    functional.embedding: _look_up,
    torch.embedding: _look_up_directly,
    vars(torch)["_weight_norm"]: _weight_norm,
}


class _Tap(torch.autograd.Function):
    """Notes an operation's inputs and its outputs' gradient, with the rows as their first axis.

    It adds the row's `marker`, which is zero. So each row has outputs of its own, and the backward pass reaches them.
    """

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """torch asks for this, though only `vmap` is ever called."""

    @staticmethod
    def vmap(info: Any, axes: Any, use: Use, marker: Tensor, inputs: Tensor, outputs: Tensor) -> tuple[Tensor, int]:
        inputs, outputs = (
            one.expand(len(marker), *one.shape) if axis is None else one.movedim(axis, 0)
            for one, axis in zip((inputs, outputs), axes[2:], strict=True)
        )
        use.inputs = inputs.clone() if use.call.is_lookup else inputs.detach()  # a model may overwrite its tokens
        outputs = outputs + marker.to(outputs.dtype).view(-1, *[1] * (outputs.ndim - 1))
        outputs.register_hook(use.note_gradient)
        return outputs, 0
