"""A torch module as the roles' `Model`."""

from collections.abc import Iterator

import numpy as np
import torch

from federatedml.encoding import Tensor
from federatedml.errors import ConfigError
from federatedml.kernel import Array


class TorchModel:
    """Tied tensors count once. Parameters without gradients are aligned, then left alone.

    Buffers are averaged. An integer one, such as BatchNorm's step count, is averaged as its
    distance from where it began, and rounded; so one that never changes stays exact at any size.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        self._module = module
        self.tensors = tuple(_describe(name, tensor) for name, tensor in self._live())
        self._origins: dict[str, torch.Tensor] = {}
        self._constants: dict[str, torch.Tensor] = {}
        self._note_origins()

    def dump(self) -> Array:
        return np.concatenate([_raw(tensor.detach().cpu().contiguous()).numpy() for _, tensor in self._live()])

    @torch.no_grad()
    def load(self, data: Array) -> None:
        at = 0
        for _, tensor in self._live():
            fresh = torch.empty(tensor.shape, dtype=tensor.dtype)
            raw = _raw(fresh)
            raw.copy_(torch.from_numpy(data[at : at + len(raw)]))
            tensor.copy_(fresh)
            at += len(raw)
        self._note_origins()

    @torch.no_grad()
    def read(self, flat: Array) -> None:
        self._require_frozen()
        for tensor, view, origin in self._averaged(flat):
            view.copy_(tensor if origin is None else tensor.long() - origin)

    @torch.no_grad()
    def write(self, flat: Array) -> None:
        for tensor, view, origin in self._averaged(flat):
            if origin is not None:
                tensor.copy_(view.round_().to(origin) + origin)
            else:
                tensor.copy_(view)
                if tensor.dtype != view.dtype:
                    view.copy_(tensor)

    def _live(self) -> Iterator[tuple[str, torch.Tensor]]:
        """Looked up afresh, since a module may replace a buffer rather than write into it."""
        seen = set()
        for name, tensor in self._module.state_dict(keep_vars=True).items():
            if isinstance(tensor, torch.Tensor) and id(tensor) not in seen:
                seen.add(id(tensor))
                yield name, tensor

    def _averaged(self, flat: Array) -> Iterator[tuple[torch.Tensor, torch.Tensor, torch.Tensor | None]]:
        at, live = 0, self._module.state_dict(keep_vars=True)
        for spec in self.tensors:
            if spec.kind != "frozen" and spec.size:
                view = torch.from_numpy(flat[at : at + spec.size]).view(spec.shape)
                yield live[spec.name], view, self._origins.get(spec.name)
                at += spec.size

    def _require_frozen(self) -> None:
        """What is not averaged may not change, or the clients' models would drift apart unnoticed."""
        frozen = [spec.name for spec in self.tensors if spec.kind == "frozen"]
        live = self._module.state_dict(keep_vars=True) if frozen else {}
        for name in frozen:
            if live[name].requires_grad:
                raise ConfigError(f"{name} was unfrozen during training: do that between two calls of train")
            if name in self._constants and not torch.equal(live[name], self._constants[name]):
                raise ConfigError(f"the buffer {name} began with infinity and changed, so it cannot be averaged")

    def _note_origins(self) -> None:
        buffers = {name: tensor for name, tensor in self._live() if not isinstance(tensor, torch.nn.Parameter)}
        self._constants = {name: tensor.clone() for name, tensor in buffers.items() if tensor.isinf().any()}
        self._origins = {name: tensor.long().clone() for name, tensor in self._live() if not tensor.is_floating_point()}


def _describe(name: str, tensor: torch.Tensor) -> Tensor:
    if torch.nn.parameter.is_lazy(tensor):
        raise ConfigError(f"{name} is a lazy tensor: run the model once before training, so that it has a shape")
    if tensor.is_complex() or tensor.is_quantized or tensor.layout is not torch.strided:
        raise ConfigError(f"{name} is complex, quantized or sparse, and only dense real tensors can be averaged")
    if isinstance(tensor, torch.nn.Parameter):
        kind = "parameter" if tensor.requires_grad else "frozen"
    else:  # an attention mask holds -inf, which has no difference from itself
        kind = "frozen" if tensor.isinf().any() else "buffer"
    return Tensor(name, tuple(tensor.shape), str(tensor.dtype).removeprefix("torch."), kind)


def _raw(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.reshape(-1).view(torch.uint8)
