"""Arrays with margins, so that a message is put together around its body and need not copy it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Buffer = bytes | bytearray | memoryview

_MARGIN = 256  # bytes on each side, which hold the headers of a sum of the most clients
_WORTH_IT = 2**16  # bytes


class _Room(NDArray[np.uint8]):
    is_taken = False  # the margins belong to a message


def roomy(size: int) -> NDArray[np.uint8]:
    """Bytes to be filled once. A message that is joined from them shares them."""
    if size < _WORTH_IT:
        return np.empty(size, np.uint8)
    return np.ndarray(size, np.uint8, _Room(size + 2 * _MARGIN, np.uint8), _MARGIN)


def joined(parts: Sequence[Buffer]) -> Buffer:
    for index, part in enumerate(parts):
        if len(part) >= _WORTH_IT and (room := _free_room_of(part)) is not None:
            before, after = b"".join(parts[:index]), b"".join(parts[index + 1 :])
            if len(before) <= _MARGIN and len(after) <= _MARGIN:
                room.is_taken, whole = True, room.data[_MARGIN - len(before) : _MARGIN + len(part) + len(after)]
                whole[: len(before)], whole[len(before) + len(part) :] = before, after
                return whole.toreadonly()
    return b"".join(parts)


def _free_room_of(part: Buffer) -> _Room | None:
    owner: object = getattr(part, "obj", None)
    while type(owner) is np.ndarray:
        owner = owner.base
    if isinstance(owner, _Room) and not owner.is_taken and len(owner) == len(part) + 2 * _MARGIN:
        return owner
    return None
