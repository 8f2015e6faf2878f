"""A model's tensors as a receipt lists them, and as its files hold them. The hash is part of a stored format."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from federatedml.errors import FormatError, IntegrityError

_FROZEN = "flashe_frozen.bin"
WEIGHTS_FILES = ("pytorch_model*.bin", "model*.safetensors", "flashe_trained.bin", _FROZEN)
_CHUNK_BYTES = 2**20


class Hashes(NamedTuple):
    """Each is a list of tensors, with their `names`, `sha256`, and whether a saved model `may_lack` them."""

    shared: list[dict[str, Any]]
    own: list[dict[str, Any]]


def hashes_of(entries: Mapping[str, Any], local: Collection[str], may_lack: Collection[str]) -> Hashes:
    """Tied tensors are one, with several names. Both collections need only have the first of those."""
    names: dict[int, list[str]] = {}
    for name, entry in entries.items():
        if isinstance(entry, torch.Tensor):
            names.setdefault(id(entry), []).append(name)
    hashes = Hashes([], [])
    for tied in names.values():
        listed = hashes.own if tied[0] in local else hashes.shared
        listed.append({"names": tied, "sha256": _hash(entries[tied[0]]), "may_lack": tied[0] in may_lack})
    return hashes


def compare_files(folder: Path, hashes: Hashes) -> list[str]:
    """Raises unless the files hold those tensors and no others. Returns the names of what could not be compared."""
    listed = [*hashes.shared, *hashes.own]
    expected = {name: tensor["sha256"] for tensor in listed for name in tensor["names"]}
    copies, unchecked = defaultdict[str, set[str]](set), list[str]()
    for path, entries in _saved_in(folder):
        seen = copies[_copy_that_has(path)]
        for name, entry in entries.items():
            if not isinstance(entry, torch.Tensor) and name not in expected:
                unchecked.append(name)
            elif name not in expected:
                raise IntegrityError(f"{path.name} holds the tensor {name!r}, which its receipt does not list")
            elif not isinstance(entry, torch.Tensor) or _hash(entry) != expected[name]:
                raise IntegrityError(f"the tensor {name!r} in {path.name} is not the one that the receipt is for")
            else:
                seen.add(name)
    for copy, seen in copies.items() or [(WEIGHTS_FILES[0], set())]:
        for tensor in (tensor for tensor in listed if seen.isdisjoint(tensor["names"])):
            if not tensor["may_lack"]:
                raise IntegrityError(f"the receipt lists the tensor {tensor['names'][0]!r}, which is not in {copy}")
            unchecked.append(tensor["names"][0])
    return list(dict.fromkeys(unchecked))


def _copy_that_has(path: Path) -> str:
    """Each copy of the model must be whole by itself. Shards are one copy, as are a lean model's two files."""
    return "flashe_trained.bin" if path.name == _FROZEN else re.sub(r"-\d+-of-", "-*-of-", path.name)


def _saved_in(folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    for path in sorted(path for pattern in WEIGHTS_FILES for path in folder.glob(pattern)):
        try:
            if path.suffix == ".safetensors":
                from safetensors.torch import load_file

                entries = load_file(path)
            else:
                entries = dict(torch.load(path, map_location="cpu", weights_only=True))
        except Exception as error:  # each library, and each kind of damage, has its own
            raise FormatError(
                f"{path.name} is damaged, or holds more than tensors and plain data ({type(error).__name__})"
            ) from None
        yield path, {str(name): entry for name, entry in entries.items()}


def _hash(tensor: torch.Tensor) -> str:
    kind = f"{str(tensor.dtype).removeprefix('torch.')} {'x'.join(map(str, tensor.shape))}\0"
    digest, on_cpu = hashlib.sha256(kind.encode()), tensor.detach().cpu()
    dense = on_cpu.dequantize() if on_cpu.is_quantized else on_cpu.to_dense().resolve_conj()
    flat = dense.reshape(-1)
    for chunk in flat.split(max(1, _CHUNK_BYTES // flat.element_size())):
        # A copy, since torch refuses to resize a tensor that NumPy has viewed.
        digest.update(torch.empty(len(chunk), dtype=chunk.dtype).copy_(chunk).view(torch.uint8).numpy().data)
    return digest.hexdigest()
