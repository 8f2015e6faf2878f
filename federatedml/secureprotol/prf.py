"""The paper's F: keys derived by HMAC-SHA-256, each expanded by AES-256 over counter blocks."""

import hmac
import secrets
from typing import Any

import numpy as np

from federatedml.kernel import Array, Masks, summed

KEY_BYTES = 32


class Secret(bytes):
    """A key that others are derived from. HMAC takes it in once, which is most of the work for a short message."""

    def __init__(self, key: bytes) -> None:
        self._keyed = hmac.new(key, digestmod="sha256")

    def __reduce__(self) -> tuple[type["Secret"], tuple[bytes]]:
        return Secret, (bytes(self),)

    def __repr__(self) -> str:
        return "<Secret>"

    __str__ = __repr__

    def derive(self, label: str, *context: int | bytes) -> bytes:
        """An independent key for one purpose. Under one label, only the last item may vary in size."""
        keyed = self._keyed.copy()
        keyed.update(labelled(label, *context))
        return keyed.digest()


def labelled(label: str, *context: int | bytes) -> bytes:
    message = b"flashe/v1/%b\0" % label.encode()
    for item in context:
        message += item if isinstance(item, bytes) else item.to_bytes(8, "little")
    return message


def keystream(key: bytes, count: int, lane: np.dtype[Any], start: int = 0) -> Array:
    """So many integers from the `start`-th on, which has to begin an AES block."""
    words = summed(Masks(key, 1, start * lane.itemsize // 4), -(-count * lane.itemsize // 4), np.dtype("<u4"))
    return words.view(lane)[:count]


def private_random(count: int, lane: np.dtype[Any]) -> Array:
    """Integers that nobody else can know: the keystream of a key that the OS has just made."""
    return keystream(secrets.token_bytes(KEY_BYTES), count, lane)
