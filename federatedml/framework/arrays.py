"""Several arrays as one run of bytes, for hashing and for relaying a model."""

from collections.abc import Callable, Iterable

import numpy as np
from blake3 import blake3

from federatedml.buffers import Buffer
from federatedml.encoding import raw_bytes
from federatedml.errors import IntegrityError
from federatedml.kernel import Array


def digest_of(arrays: Iterable[Array]) -> bytes:
    return hash_of(raw_bytes(array).data for array in arrays)


def hash_of(parts: Iterable[Buffer]) -> bytes:
    """BLAKE3, which resists collisions as SHA-256 does, at several times its speed."""
    digest = blake3()
    for part in parts:
        digest.update(part)
    return digest.digest()


def reader(parts: Iterable[Array]) -> Callable[[int], Array]:
    """Reads arrays as one stream of bytes, so many at a time."""
    stream, rest = map(raw_bytes, parts), np.zeros(0, np.uint8)

    def read(size: int) -> Array:
        nonlocal rest
        out, done = np.empty(size, np.uint8), 0
        while done < size:
            if not len(rest):
                if (part := next(stream, None)) is None:
                    raise IntegrityError("the weights that the arbiter relayed do not fit the model")
                rest = part
            count = min(len(rest), size - done)
            out[done : done + count], rest, done = rest[:count], rest[count:], done + count
        return out

    return read
