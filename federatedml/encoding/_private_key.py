"""Randomness that only one client knows, and that the same training gives again.

docs/security-argument.md has its limits.
"""

import hashlib
import secrets

import numpy as np

from federatedml.kernel import Array
from federatedml.secureprotol.prf import KEY_BYTES

_SAMPLE = 1024  # values of an update that are hashed, beside its largest magnitudes
_FEWEST = 8  # different magnitudes among those


def key_from(values: Array, largest: Array, context: str) -> bytes:
    """A hash of an update, so that to learn the key takes guessing the update to its last bits.

    An update with too few different values could be guessed, and gets a key from the operating system.
    """
    hashed = np.concatenate([values[:: -(-len(values) // _SAMPLE)], largest], dtype="<f8")
    if not any(len({0.0, *map(abs, part.tolist())}) > _FEWEST for part in (hashed[: 2 * _FEWEST], hashed)):
        return secrets.token_bytes(KEY_BYTES)
    return hashlib.sha256(b"flashe/v1/private\0%b\0%b" % (context.encode(), hashed.tobytes())).digest()
