"""A torch module as the roles' `Model`."""

from collections.abc import Collection, Iterator
from typing import Any

import torch

from federatedml.encoding import Arrays, Tensor
from federatedml.errors import ConfigError, IntegrityError
from federatedml.kernel import Array
from federatedml.nn._digests import digest_entry, raw_tensor

_LATE = "state that appeared during training"


class TorchModel:
    """Tied tensors count once. Parameters without gradients are aligned, then left alone.

    No live tensor is ever viewed from NumPy, after which torch would refuse to resize it.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        self._module = module
        entries = self._entries()
        self._known = set(entries)
        saved = set(map(id, module.state_dict(keep_vars=True).values()))
        self.is_saved_whole = all(id(parameter) in saved for parameter in module.parameters())
        untied = {
            id(entry) if isinstance(entry, torch.Tensor) else name: name for name, entry in reversed(entries.items())
        }
        firsts = set(untied.values())
        self.tensors = tuple(_describe(name, entry) for name, entry in entries.items() if name in firsts)
        self._kinds = {tensor.kind for tensor in self.tensors}

    def dump(self) -> Array:
        return torch.cat([raw_tensor(tensor) for _, tensor in self._live("parameter", "buffer", "frozen")]).numpy()

    @torch.no_grad()
    def load(self, data: Array) -> None:
        tensors = [tensor for _, tensor in self._live("parameter", "buffer", "frozen")]
        sizes = [tensor.numel() * tensor.element_size() for tensor in tensors]
        if sum(sizes) != len(data):
            raise IntegrityError("the weights that the arbiter relayed do not fit the model")
        for tensor, raw in zip(tensors, torch.from_numpy(data).split(sizes), strict=True):
            if len(raw) and not torch.equal(raw, raw_tensor(tensor)):
                tensor.copy_(raw.clone().view(tensor.dtype).view(tensor.shape))

    @torch.no_grad()
    def read(self, flat: Array) -> None:
        entries = self._entries()
        for spec, tensor in self._live("frozen", entries=entries):
            if tensor.requires_grad:
                raise ConfigError(f"{spec.name} was unfrozen during training: do that between two calls of train")
        for tensor, view in self._trained(flat, entries):
            view.copy_(tensor)

    @torch.no_grad()
    def write(self, flat: Array) -> None:
        for tensor, view in self._trained(flat, self._entries()):
            _write(tensor, view)

    def read_buffers(self) -> dict[str, Array]:
        buffers = {}
        for spec, tensor in self._live("buffer"):
            has_no_twin = tensor.is_floating_point() and tensor.dtype not in (torch.float16, torch.float64)
            dtype = torch.float32 if has_no_twin else tensor.dtype
            buffers[spec.name] = tensor.detach().to("cpu", dtype, copy=True).contiguous().numpy()
        return buffers

    @torch.no_grad()
    def write_buffers(self, buffers: Arrays) -> None:
        for spec, tensor in self._live("buffer"):
            view = torch.from_numpy(buffers[spec.name])
            if tensor.shape != view.shape:
                tensor.resize_(view.shape)
            elif torch.equal(tensor.to(view), view):
                continue  # a constant may be an expanded view, which cannot be written to
            _write(tensor, view)

    def digests(self, kinds: Collection[str]) -> dict[str, bytes]:
        digests = {spec.name: digest_entry(spec.name, entry) for spec, entry in self._live(*kinds)}
        if "late" in kinds:
            late = {name: entry for name, entry in self._entries().items() if name not in self._known}
            digests[", ".join(late) or _LATE] = digest_entry(_LATE, late)
        return digests

    def _entries(self) -> dict[str, Any]:
        """Looked up afresh, since a module may replace a buffer rather than write into it."""
        entries: dict[str, Any] = self._module.state_dict(keep_vars=True)
        present = set(map(id, entries.values()))
        # A module may leave parameters out of its state dict, or put copies there.
        return entries | {name: one for name, one in self._module.named_parameters() if id(one) not in present}

    def _live(self, *kinds: str, entries: dict[str, Any] | None = None) -> Iterator[tuple[Tensor, Any]]:
        if not self._kinds.intersection(kinds):
            return
        entries = entries or self._entries()
        for spec in self.tensors:
            if spec.kind in kinds:
                if spec.name not in entries:
                    raise ConfigError(f"{spec.name} left the model during training: do that between two calls of train")
                yield spec, entries[spec.name]

    def _trained(self, flat: Array, entries: dict[str, Any]) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        at = 0
        for spec, tensor in self._live("parameter", entries=entries):
            if tensor.shape != spec.shape:
                raise ConfigError(f"{spec.name} changed its shape during training: do that between two calls of train")
            yield tensor, torch.from_numpy(flat[at : at + spec.size]).view(spec.shape)
            at += spec.size


def _write(tensor: torch.Tensor, view: torch.Tensor) -> None:
    tensor.copy_(view)
    if tensor.dtype != view.dtype:
        view.copy_(tensor)


def _describe(name: str, entry: Any) -> Tensor:
    if not isinstance(entry, torch.Tensor):
        return Tensor(name, (), "object", "extra")
    if torch.nn.parameter.is_lazy(entry):
        raise ConfigError(f"{name} is a lazy tensor: run the model once before training, so that it has a shape")
    if entry.is_complex() or entry.is_quantized or entry.layout is not torch.strided:
        raise ConfigError(f"{name} is complex, quantized or sparse, and only dense real tensors can be averaged")
    kind = "buffer"
    if isinstance(entry, torch.nn.Parameter):
        kind = "parameter" if entry.requires_grad else "frozen"
    return Tensor(name, tuple(entry.shape), str(entry.dtype).removeprefix("torch."), kind)
