"""A sign of life during slow encryption."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

logger = logging.getLogger(__name__)

_EVERY = 10.0  # seconds


def with_progress(pieces: Iterable[T], count: int, verb: str) -> Iterator[T]:
    last = time.monotonic()
    for done, piece in enumerate(pieces, 1):
        yield piece
        if time.monotonic() - last >= _EVERY:
            logger.info("%s %d of %d pieces", verb, done, count)
            last = time.monotonic()
