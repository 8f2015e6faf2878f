"""The operations whose weight's gradient follows from their input and their output's gradient.

They are known by torch's function and not by a layer's class, so it does not matter who calls them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from federatedml.nn.privacy.vmapped._per_row import Factors, Lookups, PerRow, Whole

Recipe = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # two factors, from the rows' inputs and gradients

_PATCH_VALUES = 2**18  # at once, so that they stay in a core's cache


class Call(NamedTuple):
    """Where an operation's arguments are among its positional ones, and how to make its weight's gradient."""

    inputs_at: int
    weight_at: int
    recipe: Recipe
    is_lookup: bool = False


class Use:
    """One call with a trained weight. The forward pass fills in the `inputs`, and the backward one the `gradient`."""

    inputs: Tensor
    gradient: Tensor | None = None

    def __init__(self, call: Call) -> None:
        self.call = call

    def note_gradient(self, gradient: Tensor) -> None:
        self.gradient = gradient


def call_of(function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Call | None:
    """None for any other function, or for options under which its gradient is not so simple."""
    if function is functional.linear and len(args) > 1 and args[1].ndim == 2:
        return Call(0, 1, _linear)
    if function is torch.addmm and len(args) == 3 and not kwargs:  # as in GPT-2, whose weights lie the other way
        return Call(1, 2, lambda inputs, gradient: _linear(gradient, inputs))
    if function in (functional.conv1d, functional.conv2d, functional.conv3d) and len(args) > 1:
        options = dict(zip(("bias", "stride", "padding", "dilation", "groups"), args[2:], strict=False), **kwargs)
        return Call(0, 1, partial(_convolution, args[1].shape[2:], options))
    is_plain = kwargs.get("max_norm") is None and not kwargs.get("scale_grad_by_freq")
    if function is functional.embedding and len(args) == 2 and is_plain:
        return Call(0, 1, partial(_embedding, len(args[1]), kwargs.get("padding_idx")), is_lookup=True)
    return None


def gradient_of(weight: Tensor, uses: list[Use], rest: Tensor | None) -> PerRow | None:
    """From all of a weight's uses in these operations, and the `rest` that it got from any others."""
    parts: list[PerRow] = [] if rest is None else [Whole(rest.reshape(len(rest), -1))]
    alike: dict[Any, list[tuple[Tensor, Tensor]]] = {}
    while uses:  # each is freed once it has been read
        if (use := uses.pop()).gradient is None or not use.gradient.numel():
            continue
        if not use.call.is_lookup and (small := _whole_if_small(use.call.recipe, use.inputs, use.gradient)):
            parts.append(small)
        else:
            left, right = use.call.recipe(use.inputs, use.gradient)
            alike.setdefault((use.call.is_lookup, use.call.is_lookup or left.shape[1]), []).append((left, right))
    for (is_lookup, _), pairs in alike.items():  # a second use is only more positions
        left, right = (
            side[0] if len(side) == 1 else torch.cat(side, 1 if is_lookup else 2) for side in zip(*pairs, strict=True)
        )
        if is_lookup:
            parts.append(Lookups.of(left, right, len(weight)))
        else:
            factors = Factors(left, right)
            parts.append(Whole(factors.whole()) if factors.is_as_large_as_whole else factors)
    if len(parts) > 1:
        return Whole(sum((part.whole() for part in parts[1:]), parts[0].whole()))
    return parts[0] if parts else None


def _whole_if_small(recipe: Recipe, inputs: Tensor, gradient: Tensor) -> Whole | None:
    """A few rows at a time, since a convolution's patches take many times the room of its input."""
    if not (first := Factors(*recipe(inputs[:1], gradient[:1]))).is_as_large_as_whole:
        return None
    rows = max(1, _PATCH_VALUES // first.right.numel())
    whole = (like := first.whole()).new_empty(len(inputs), like.shape[1])
    for part, *block in zip(whole.split(rows), inputs.split(rows), gradient.split(rows), strict=True):
        part.copy_(Factors(*recipe(*block)).whole())
    return Whole(whole)


def _linear(inputs: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    left, right = (one.reshape(len(one), 1, -1, one.shape[-1]) for one in (gradient, inputs))
    return left, right


def _embedding(size: int, padding: int | None, inputs: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    looked_up = inputs.reshape(len(inputs), -1).long()
    gradient = gradient.reshape(*looked_up.shape, -1)
    return looked_up, gradient if padding is None else gradient.masked_fill(looked_up[..., None] == padding % size, 0)


def _convolution(
    kernel: torch.Size, options: dict[str, Any], inputs: Tensor, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """It is a linear layer on each patch of the input."""
    axes, rows, groups = len(kernel), len(inputs), options.get("groups", 1)
    strides, dilations = (_for_each_axis(options.get(name, 1), axes) for name in ("stride", "dilation"))
    spans = [(side - 1) * dilation + 1 for side, dilation in zip(kernel, dilations, strict=True)]
    if (padding := options.get("padding", 0)) == "same":
        pads = [((span - 1) // 2, span // 2) for span in spans]
    else:
        pads = [(one, one) for one in _for_each_axis(0 if padding == "valid" else padding, axes)]

    patches, gradient = (one.reshape(rows, -1, *one.shape[-axes - 1 :]) for one in (inputs, gradient))
    if any(map(any, pads)):
        patches = functional.pad(patches, [side for pair in reversed(pads) for side in pair])
    for axis, (span, stride, dilation) in enumerate(zip(spans, strides, dilations, strict=True), 3):
        patches = patches.unfold(axis, span, stride)[..., ::dilation]

    def by_group(tensor: Tensor) -> Tensor:
        """From rows, images, channels, positions and any patch, to rows, groups, all positions and values."""
        positions = [1, *range(3, 3 + axes)]
        tensor = tensor.movedim(positions, list(range(-len(positions), 0)))  # to copy with them last is quicker
        return tensor.reshape(rows, groups, -1, math.prod(tensor.shape[-len(positions) :])).mT

    return by_group(gradient), by_group(patches)


def _for_each_axis(value: int | Sequence[int], axes: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * axes if len(values) == 1 else values
