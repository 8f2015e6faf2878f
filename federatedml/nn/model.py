"""A torch module as the roles' `Model`."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from operator import attrgetter
from typing import Any

import torch

from federatedml.encoding import Arrays, Tensor
from federatedml.errors import ConfigError
from federatedml.kernel import Array
from federatedml.nn._digests import CHUNK_BYTES, digest_entry, raw_tensor
from federatedml.nn._entries import describe, entries_of, is_plain
from federatedml.receipts import Hashes, hashes_of

_LATE = "state that appeared during training"


class TorchModel:
    """Tied tensors count once. Frozen ones are aligned, and then no round touches them.

    No live tensor is ever viewed from NumPy, after which torch would refuse to resize it.
    """

    def __init__(self, module: torch.nn.Module, local_patterns: Collection[str] = ()) -> None:
        self._module, self._local_patterns = module, local_patterns
        entries = entries_of(module)
        self._known = set(entries)
        first_names = {id(entry): name for name, entry in reversed(entries.items()) if isinstance(entry, torch.Tensor)}
        self._tied_to = {
            name: first for name, entry in entries.items() if (first := first_names.get(id(entry), name)) != name
        }
        saved = set(map(id, module.state_dict(keep_vars=True).values()))
        self.is_saved_whole = all(id(parameter) in saved for parameter in module.parameters())
        self._all = describe(entries, local_patterns)
        self.tensors = tuple(tensor for tensor in self._all if tensor.kind != "local")
        self._of_kind = defaultdict[str, list[Tensor]](list)
        for spec in self._all:
            self._of_kind[spec.kind].append(spec)
        self._getters = {name: getter for name in entries if (getter := _getter(module, name, entries[name]))}
        frozen = {spec.name: entries[spec.name] for spec in self._of_kind["frozen"]}
        self._frozen = {name: one for name, one in frozen.items() if isinstance(one, torch.nn.Parameter)}

    def names(self, *kinds: str) -> set[str]:
        return {spec.name for kind in kinds for spec in self._of_kind[kind]}

    def entries(self, names: Collection[str]) -> dict[str, Any]:
        return {spec.name: entry for spec, entry in self._live(one for one in self._all if one.name in names)}

    def byte_size(self, names: Collection[str]) -> int:
        return sum(tensor.numel() * tensor.element_size() for _, tensor in self._plain(names))

    def dump(self, names: Collection[str]) -> Iterator[Array]:
        for _, tensor in self._plain(names):
            yield from (chunk.clone().numpy() for chunk in raw_tensor(tensor).split(CHUNK_BYTES))

    @torch.no_grad()
    def load(self, names: Collection[str], read: Callable[[int], Array]) -> None:
        written = {}  # into what may be only a copy that the state dict has made
        for name, tensor in self._plain(names):
            raw, has_changed = raw_tensor(tensor), False
            for chunk in raw.split(CHUNK_BYTES):
                if not torch.equal(chunk, theirs := torch.from_numpy(read(len(chunk)))):
                    chunk.copy_(theirs)
                    has_changed = True
            if has_changed and raw.data_ptr() != tensor.data_ptr():
                tensor.copy_(raw.view(tensor.dtype).view(tensor.shape))
            if has_changed and name not in self._getters:
                written[name] = digest_entry(name, tensor)
        for name, entry in self.entries(written).items():
            if digest_entry(name, entry) != written[name]:
                raise ConfigError(
                    f"the sites differ in {name}, which its layer keeps in a form that cannot be written to: "
                    "give them the same base model. If it is quantized, do that once and give all sites the result"
                )

    @torch.no_grad()
    def read(self, flat: Array, less: Array | None = None) -> None:
        for name, parameter in self._frozen.items():
            if parameter.requires_grad:
                raise ConfigError(f"{name} was unfrozen during training: do that between two calls of train")
        for tensor, part in self._trained():
            view = _view(flat, part, tensor)
            if less is None:
                view.copy_(tensor)
            else:
                torch.sub(tensor.cpu(), _view(less, part, tensor), out=view)

    @torch.no_grad()
    def write(self, flat: Array) -> None:
        for tensor, part in self._trained():
            _write(tensor, _view(flat, part, tensor))

    def read_buffers(self) -> dict[str, Array]:
        buffers = {}
        for spec, tensor in self._live(self._of_kind["buffer"]):
            has_no_twin = tensor.is_floating_point() and tensor.dtype not in (torch.float16, torch.float64)
            dtype = torch.float32 if has_no_twin else tensor.dtype
            buffers[spec.name] = tensor.detach().to("cpu", dtype, copy=True).contiguous().numpy()
        return buffers

    @torch.no_grad()
    def write_buffers(self, buffers: Arrays) -> None:
        for spec, tensor in self._live(self._of_kind["buffer"]):
            view = torch.from_numpy(buffers[spec.name])
            if tensor.shape != view.shape:
                tensor.resize_(view.shape)
            elif torch.equal(tensor.to(view), view):
                continue  # a constant may be an expanded view, which cannot be written to
            _write(tensor, view)

    @contextmanager
    def keeping_buffers(self) -> Iterator[None]:
        buffers = self.read_buffers()
        yield
        self.write_buffers(buffers)

    def digests(self, kinds: Collection[str], names: Collection[str] | None = None) -> dict[str, bytes]:
        specs = (spec for kind in kinds for spec in self._of_kind[kind] if names is None or spec.name in names)
        digests = {spec.name: digest_entry(spec.name, entry) for spec, entry in self._live(specs)}
        if "late" in kinds:
            local = self._local_among(entries := entries_of(self._module))
            apart = {
                name
                for name, first in self._tied_to.items()
                if entries.get(name) is not entries.get(first) and first not in local
            }
            new = entries.keys() - self._known - local
            late = {name: entry for name, entry in entries.items() if name in new or name in apart}
            digests[", ".join(late) or _LATE] = digest_entry(_LATE, late)
        return digests

    def hashes(self) -> Hashes:
        """For a receipt. A saved model may lack its frozen base, and what the state dict leaves out."""
        entries, saved = entries_of(self._module), self._module.state_dict(keep_vars=True)
        return hashes_of(entries, self._local_among(entries), self.names("frozen") | (entries.keys() - saved.keys()))

    def unsaved_digests(self) -> dict[str, bytes]:
        """Of the buffers that the state dict leaves out."""
        return {name: digest_entry(name, one) for name, one in self._module.named_buffers() if name not in self._known}

    def _local_among(self, names: Iterable[str]) -> set[str]:
        """By the patterns, since a module may make a tensor only as it runs."""
        return {name for name in names if any(fnmatchcase(name, pattern) for pattern in self._local_patterns)}

    def _live(self, specs: Iterable[Tensor]) -> Iterator[tuple[Tensor, Any]]:
        """Looked up afresh, since a module may replace a buffer rather than write into it."""
        entries = None
        for spec in specs:
            if spec.name in self._getters:
                with suppress(AttributeError):
                    if (entry := self._getters[spec.name](self._module)) is not None:
                        yield spec, entry
                        continue
            entries = entries or entries_of(self._module)
            if spec.name not in entries:
                raise ConfigError(f"{spec.name} left the model during training: do that between two calls of train")
            yield spec, entries[spec.name]

    def _plain(self, names: Collection[str]) -> Iterator[tuple[str, torch.Tensor]]:
        for name, entry in self.entries(names).items():
            if not is_plain(entry):
                raise ConfigError(f"the sites differ in {name}, which cannot be sent: give them the same base model")
            yield name, entry

    def _trained(self) -> Iterator[tuple[torch.Tensor, slice]]:
        at = 0
        for spec, tensor in self._live(self._of_kind["parameter"]):
            if tensor.shape != spec.shape:
                raise ConfigError(f"{spec.name} changed its shape during training: do that between two calls of train")
            yield tensor, slice(at, at + spec.size)
            at += spec.size


def _view(flat: Array, part: slice, like: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(flat[part]).view(like.shape)


def _write(tensor: torch.Tensor, view: torch.Tensor) -> None:
    tensor.copy_(view)
    if tensor.dtype != view.dtype:
        view.copy_(tensor)


def _getter(module: torch.nn.Module, name: str, entry: Any) -> Callable[[torch.nn.Module], Any] | None:
    """A way to an entry that does not take the whole state dict, for which some modules unpack their weights."""
    with suppress(AttributeError):
        if name.rpartition(".")[2] == "_extra_state":
            method = attrgetter(name.removesuffix("_extra_state") + "get_extra_state")
            method(module)
            return lambda module: method(module)()
        if attrgetter(name)(module) is entry:
            return attrgetter(name)
    return None
