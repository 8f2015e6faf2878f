"""Only the optimizer may change anything. State that rows write would carry them out with no noise."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from federatedml.errors import ConfigError
from federatedml.nn.model import TorchModel

_ADVICE = "make it a constant, or a parameter that only the optimizer moves"
_LARGE_BASE = 2**24  # bytes of frozen parameters, which would take too long to copy or hash at every step
_REGISTRIES = ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set")  # of a layer's members
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32}


class Constants:
    """Hashes of all state of a model and its loss, but for the trained parameters."""

    def __init__(self, model: torch.nn.Module, loss: Any) -> None:
        self._model, self._loss = TorchModel(model), TorchModel(loss) if isinstance(loss, torch.nn.Module) else None
        self.has_large_base = _has_large_base(model)
        self._before = self._digests(with_frozen=True)

    def require_same(self, with_frozen: bool = True) -> None:
        refuse_changes([name for name, one in self._digests(with_frozen).items() if one != self._before.get(name)])

    def _digests(self, with_frozen: bool) -> dict[str, bytes]:
        kinds = ["buffer", "extra", "late", *(["frozen"] if with_frozen else [])]
        digests = self._model.digests(kinds) | self._model.unsaved_digests()
        if self._loss is not None:
            of_loss = self._loss.digests(kinds) | self._loss.unsaved_digests()
            digests |= {f"the loss's {name}": digest for name, digest in of_loss.items()}
        return digests


def refuse_changes(names: Sequence[str]) -> None:
    if names:
        raise ConfigError(f"privacy cannot cover a model that changes {names[0]} as it runs: {_ADVICE}")


class Unchanged:
    """A copy of a module's layers, parameters, buffers and extra state, but for a large frozen base."""

    def __init__(self, module: torch.nn.Module) -> None:
        layers, skips_frozen = dict(module.named_modules()), _has_large_base(module)
        self._layers = [(path, layer, _members(layer)) for path, layer in layers.items()]
        self._registries = [
            (path, layer, registry, registry.copy())
            for path, layer in layers.items()
            for registry in map(vars(layer).get, _REGISTRIES)
            if isinstance(registry, dict | set)  # a TorchScript module has others, whose names are fixed
        ]
        self._tensors = [
            (name, tensor, tensor.data, tensor.detach().clone(), tensor.requires_grad)
            for name, tensor in (*module.named_parameters(), *module.named_buffers())
            if not (skips_frozen and _is_frozen(tensor))
        ]
        self._extras = [_ExtraState(path, layer) for path, layer in layers.items() if _has_extra_state(layer)]

    def restore(self) -> list[str]:
        """Returns the names of what had changed."""
        changed = self._restore_members()
        if self._extras:  # their setters may need the members as they were, and may replace some
            changed += [extra.name for extra in self._extras if extra.restore()]
            self._restore_members()
        return changed

    def _restore_members(self) -> list[str]:
        changed = []
        for path, layer, registry, before in self._registries:
            if [*registry] != [*before] and (isinstance(before, dict) or registry != before):
                changed.append(f"{path}.{min({*registry} ^ {*before} or before)}".lstrip("."))
                registry.clear()
                registry.update(before)
                for name in before:
                    vars(layer).pop(name, None)
        for path, layer, before in self._layers:
            for name in (now := _members(layer)) | before:
                if now.get(name) is not before.get(name):
                    setattr(layer, name, before.get(name))
                    changed.append(f"{path}.{name}".lstrip("."))
        for name, tensor, memory, kept, required_grad in self._tensors:
            if tensor.requires_grad != required_grad:  # as when a row's graph has been written into it
                with suppress(RuntimeError):  # a view can only be replaced
                    tensor.detach_()
                self._replace(tensor, tensor.requires_grad_(required_grad) if tensor.is_leaf else _like(tensor, kept))
            if not _is_same(memory, kept):  # other tensors may share it, and a file gets all of it
                changed.append(name)
                with suppress(RuntimeError):  # it may be an expanded view
                    memory.copy_(kept)
            if (name in changed or not _shows(tensor, memory)) and not _is_same(tensor, kept):
                tensor.data = kept.clone()
                changed.append(name)
        return changed

    def _replace(self, old: Tensor, new: Tensor) -> None:
        for _, layer, tensors in self._layers:
            for name in [name for name, tensor in tensors.items() if tensor is old]:
                tensors[name] = new
                setattr(layer, name, new)


class _ExtraState:
    def __init__(self, path: str, layer: torch.nn.Module) -> None:
        self.name, self._layer, self._view = f"{path}._extra_state".lstrip("."), layer, TorchModel(layer)
        self._kept, self._digests = copy.deepcopy(layer.get_extra_state()), self._view.digests(["extra"])

    def restore(self) -> bool:
        try:
            has_changed = self._view.digests(["extra"]) != self._digests
        except Exception:
            has_changed = True
        self._layer.set_extra_state(copy.deepcopy(self._kept))  # always, since a hash does not show a row's graph
        return has_changed


def _like(tensor: Tensor, values: Tensor) -> Tensor:
    return torch.nn.Parameter(values.clone(), False) if isinstance(tensor, torch.nn.Parameter) else values.clone()


def _members(layer: torch.nn.Module) -> dict[str, Any]:
    own = {"recurse": False, "remove_duplicate": False}
    return dict([*layer.named_parameters("", **own), *layer.named_buffers("", **own), *layer.named_children()])


def _has_extra_state(layer: torch.nn.Module) -> bool:
    return type(layer).set_extra_state is not torch.nn.Module.set_extra_state


def _is_frozen(tensor: Tensor) -> bool:
    return isinstance(tensor, torch.nn.Parameter) and not tensor.requires_grad


def _has_large_base(module: torch.nn.Module) -> bool:
    return sum(one.numel() * one.element_size() for one in module.parameters() if _is_frozen(one)) >= _LARGE_BASE


def _shows(tensor: Tensor, memory: Tensor) -> bool:
    return tensor.layout is torch.strided and tensor.dtype == memory.dtype and tensor.is_set_to(memory)


def _is_same(tensor: Tensor, kept: Tensor) -> bool:
    return tensor.shape == kept.shape and tensor.dtype == kept.dtype and torch.equal(_bits(tensor), _bits(kept))


def _bits(tensor: Tensor) -> Tensor:
    """As numbers, NaN would differ from itself, and the sign of a zero would not show."""
    return tensor.detach().to_dense().view(_INTEGERS.get(tensor.element_size(), torch.int64))
