"""A hash of any entry of a state dict, which depends on what it holds and not on where that lies in memory."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch

from federatedml.errors import ConfigError

CHUNK_BYTES = 2**20  # of a tensor, that is copied at a time


def raw_tensor(tensor: torch.Tensor) -> torch.Tensor:
    flat = tensor.detach().cpu().reshape(-1)
    return (flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)).view(torch.uint8)


def digest_entry(name: str, entry: Any) -> bytes:
    try:
        return _digest((name, entry))
    except (RecursionError, TypeError, RuntimeError) as error:
        raise ConfigError(
            f"{name} cannot be compared between sites ({type(error).__name__}): make it plain data"
        ) from None


def _digest(value: Any) -> bytes:
    digest = hashlib.sha256(type(value).__name__.encode() + b"\0")
    for part in _parts(value):
        digest.update(part)
    return digest.digest()


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, torch.Tensor):
        dense = value.dequantize() if value.is_quantized else value.to_dense().resolve_conj()
        chunks = (chunk.clone().numpy().data for chunk in raw_tensor(dense).split(CHUNK_BYTES))
        return itertools.chain([f"{value.dtype}{list(value.shape)}".encode()], chunks)
    if isinstance(value, Mapping):
        return sorted(map(_digest, value.items()))
    if isinstance(value, set | frozenset):
        return sorted(map(_digest, value))
    if isinstance(value, list | tuple):
        return map(_digest, value)
    if isinstance(value, bytes | bytearray):
        return [value]
    if value is None or isinstance(value, str | int | float | complex):
        return [repr(value).encode()]
    if hasattr(value, "__qualname__"):  # a class or a function
        return [value.__qualname__.encode()]
    recipe = value.__reduce_ex__(4)  # what saving it would write
    if isinstance(recipe, str):
        return [recipe.encode()]
    return [_digest(list(part) if isinstance(part, Iterator) else part) for part in recipe]
