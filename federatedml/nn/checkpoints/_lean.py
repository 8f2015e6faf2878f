"""A model's files without its frozen base, which is large and which a site already has.

Frozen tensors in which the sites differed are kept, since a site's own files may lack those that were trained on.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch

from federatedml.errors import ConfigError
from federatedml.nn.model import TorchModel

LEAN_FILE, _FROZEN = "flashe_trained.bin", "flashe_frozen.bin"
_replaced: WeakKeyDictionary[torch.nn.Module, set[str]] = WeakKeyDictionary()


def replaced_in(module: torch.nn.Module) -> set[str]:
    """The names of frozen tensors that a module may not have been built with. Add to it."""
    return _replaced.setdefault(module, set())


@contextmanager
def loading_into(module: torch.nn.Module) -> Iterator[None]:
    model = TorchModel(module)
    before = model.digests(["frozen"])
    yield
    replaced_in(module).update(name for name, digest in model.digests(["frozen"]).items() if digest != before[name])


def is_lean(folder: Path) -> bool:
    return (folder / LEAN_FILE).exists() and not (folder / "pytorch_model.bin").exists()


def save_lean(model: TorchModel, replaced: Collection[str], folder: Path, earlier: Path | None = None) -> None:
    """`earlier` is a folder of the same run, whose file of frozen tensors can be shared."""
    _save(model.entries(model.names("parameter", "buffer", "extra", "local")), folder / LEAN_FILE)
    (folder / _FROZEN).unlink(missing_ok=True)
    if replaced and earlier:
        with suppress(OSError):
            os.link(earlier / _FROZEN, folder / _FROZEN)
    if replaced and not (folder / _FROZEN).exists():
        _save(model.entries(replaced), folder / _FROZEN)


def load_lean(module: torch.nn.Module, folder: Path) -> None:
    frozen = torch.load(folder / _FROZEN, "cpu", weights_only=True) if (folder / _FROZEN).exists() else {}
    saved, model = torch.load(folder / LEAN_FILE, "cpu", weights_only=True) | frozen, TorchModel(module)
    if odd := (saved.keys() - {tensor.name for tensor in model.tensors}) | (model.names("parameter") - saved.keys()):
        raise ConfigError(f"{folder} is of another model: only one of the two has {min(odd)}")
    state = module.state_dict()
    state.update(saved)
    module.load_state_dict(state, strict=False)
    replaced_in(module).update(frozen)


def _save(entries: dict[str, Any], path: Path) -> None:
    torch.save({name: one.detach() if isinstance(one, torch.Tensor) else one for name, one in entries.items()}, path)
