"""The paper's F: keys derived by HMAC-SHA-256, each expanded by AES-256 over counter blocks."""

import hmac
import secrets
from typing import Any

import numpy as np

from federatedml.kernel import Array, Masks, summed

KEY_BYTES = 32


def derive(key: bytes, label: str, *context: int | bytes) -> bytes:
    """An independent key for one purpose. Under one label, only the last item may vary in size."""
    return hmac.digest(key, labelled(label, *context), "sha256")


def labelled(label: str, *context: int | bytes) -> bytes:
    fields = [item if isinstance(item, bytes) else item.to_bytes(8, "little") for item in context]
    return b"".join([b"flashe/v1/", label.encode(), b"\0", *fields])


def keystream(key: bytes, count: int, lane: np.dtype[Any]) -> Array:
    return summed(Masks(key, 1), count, lane)


def private_random(count: int, lane: np.dtype[Any]) -> Array:
    """Integers that nobody else can know: the keystream of a key that the OS has just made."""
    return keystream(secrets.token_bytes(KEY_BYTES), count, lane)
