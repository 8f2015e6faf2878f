"""What each entry of a module's state dict is: a trained parameter, a buffer, frozen, or extra state."""

from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import Any

import torch

from federatedml.encoding import Tensor
from federatedml.errors import ConfigError


def entries_of(module: torch.nn.Module) -> dict[str, Any]:
    entries: dict[str, Any] = module.state_dict(keep_vars=True)
    present = set(map(id, entries.values()))
    # A module may leave parameters out of its state dict, or put copies there.
    return entries | {name: one for name, one in module.named_parameters() if id(one) not in present}


def is_plain(entry: Any) -> bool:
    """Whether it is a tensor whose bytes are all that there is to it."""
    return isinstance(entry, torch.Tensor) and not entry.is_quantized and entry.layout is torch.strided


def describe(entries: Mapping[str, Any], local: Collection[str] = ()) -> tuple[Tensor, ...]:
    """Tied tensors count once, under their first name."""
    untied = {
        id(entry) if isinstance(entry, torch.Tensor) else name: name for name, entry in reversed([*entries.items()])
    }
    firsts, packed = set(untied.values()), _packed_layers(entries)
    own = _matching(entries, local)
    tensors = (_describe(name, entry, name.startswith(packed)) for name, entry in entries.items() if name in firsts)
    return tuple(tensor._replace(kind="local") if tensor.name in own else tensor for tensor in tensors)


def _matching(entries: Mapping[str, Any], patterns: Collection[str]) -> set[str]:
    found = set()
    for pattern in patterns:
        if not (names := [name for name in entries if fnmatchcase(name, pattern)]):
            hint = f"names look like {next(reversed([*entries]))!r}, and a layer's pattern like 'head.*'"
            raise ConfigError(f"local_tensors: {pattern!r} matches nothing in the model: {hint}")
        found.update(names)
    tensors = {id(entries[name]): name for name in found if isinstance(entries[name], torch.Tensor)}
    for name, entry in entries.items():
        if id(entry) in tensors and name not in found:
            raise ConfigError(f"local_tensors has {tensors[id(entry)]} but not {name}, which is the same tensor")
    return found


def _packed_layers(entries: Mapping[str, Any]) -> tuple[str, ...]:
    """The prefixes of layers whose weights are integers, as GPTQ, bitsandbytes and torch itself store them.

    Their weights, scales and zero points may be registered as buffers, but training never moves them.
    """
    layers = set()
    for name, entry in entries.items():
        layer, _, own = name.rpartition(".")
        is_integers = isinstance(entry, torch.Tensor) and not entry.is_floating_point() and entry.dtype != torch.bool
        if own in ("weight", "qweight") and is_integers and not entry.is_complex():
            layers.add(name.removesuffix(own))
        elif own == "_packed_params":
            layers.add(layer.removesuffix(own) if layer.endswith(own) else name.removesuffix(own))
    return tuple(layers - {""})


def _describe(name: str, entry: Any, is_packed: bool) -> Tensor:
    if not isinstance(entry, torch.Tensor):
        return Tensor(name, (), "object", "frozen" if is_packed else "extra")
    if torch.nn.parameter.is_lazy(entry):
        raise ConfigError(f"{name} is a lazy tensor: run the model once before training, so that it has a shape")
    is_parameter, can_be_averaged = isinstance(entry, torch.nn.Parameter), is_plain(entry) and not entry.is_complex()
    if is_parameter and entry.requires_grad:
        if not can_be_averaged:
            raise ConfigError(f"{name} is complex, quantized or sparse, and only dense real tensors can be averaged")
        kind = "parameter"
    else:
        kind = "buffer" if can_be_averaged and not is_parameter and not is_packed else "frozen"
    return Tensor(name, tuple(entry.shape), str(entry.dtype).removeprefix("torch."), kind)
