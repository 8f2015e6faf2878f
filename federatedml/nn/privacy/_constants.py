"""Only the optimizer may change anything. State that rows write would carry them out with no noise."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from federatedml.errors import ConfigError
from federatedml.nn.model import TorchModel

_ADVICE = "make it a constant, or a parameter that only the optimizer moves"


class Constants:
    """Hashes of all state of a model and its loss, but for the trained parameters."""

    def __init__(self, model: torch.nn.Module, loss: Any) -> None:
        self._model, self._loss = TorchModel(model), TorchModel(loss) if isinstance(loss, torch.nn.Module) else None
        frozen = self._model.entries(self._model.names("frozen")).values()
        self.frozen_bytes = sum(one.numel() * one.element_size() for one in frozen if isinstance(one, Tensor))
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
    """A copy of the trained parameters and the buffers, which running the model must leave as they are."""

    def __init__(self, model: torch.nn.Module, trained: Sequence[Tensor]) -> None:
        ids = set(map(id, trained))
        self._kept = [
            (f"{path}.{name}".lstrip("."), layer, name, tensor, tensor.detach().clone())
            for path, layer in model.named_modules()
            for name, tensor in (*layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False))
            if id(tensor) in ids or not isinstance(tensor, torch.nn.Parameter)
        ]

    def restore(self) -> list[str]:
        """Returns the names of those that had changed."""
        changed = []
        for path, layer, name, tensor, copy in self._kept:
            if getattr(layer, name) is not tensor or not _is_same(tensor, copy):
                tensor.data = copy.clone()
                setattr(layer, name, tensor)
                changed.append(path)
        return changed


def _is_same(now: Tensor, before: Tensor) -> bool:
    now, before = now.to_dense(), before.to_dense()
    return now.shape == before.shape and (torch.equal(now, before) or bool(now.isclose(before, 0, 0, True).all()))
