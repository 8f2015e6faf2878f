"""Several arrays as one run of bytes, for hashing and for relaying a model."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np

from federatedml.encoding import raw_bytes
from federatedml.errors import IntegrityError
from federatedml.kernel import Array


def digest_of(arrays: Iterable[Array]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(raw_bytes(array).data)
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
