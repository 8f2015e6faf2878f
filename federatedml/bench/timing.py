"""Medians with their spread, and the yardstick that times are given against."""

import platform
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from federatedml.checks import library
from federatedml.kernel import aes_path, kernel_name
from federatedml.threads import cores

Spread = dict[str, float]


def spread(samples: Sequence[float], scale: float = 1.0) -> Spread:
    low, median, high = (scale * np.percentile(samples, [25, 50, 75])).tolist()
    return {"median": median, "low": low, "high": high, "samples": len(samples)}


def seconds_text(seconds: float) -> str:
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def spread_text(times: Spread) -> str:
    """The median, and half the interquartile range as a share of it."""
    return f"{seconds_text(times['median'])} ±{(times['high'] - times['low']) / 2 / times['median']:.0%}"


class Stopwatch:
    """Adds up the stretches timed under each name."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._clock, self._running = clock, list[tuple[str, float]]()

    def __call__(self, name: str) -> "Stopwatch":
        self._name = name
        return self

    def __enter__(self) -> None:
        self._running.append((self._name, self._clock()))

    def __exit__(self, *error: object) -> None:
        now, (name, started) = self._clock(), self._running.pop()
        self.seconds[name] += now - started


def aes_floor(parameters: int) -> float:
    """Seconds for OpenSSL to make 8 bytes of AES-256-CTR keystream a parameter, on one core and in cache."""
    ciphers = library("cryptography.hazmat.primitives.ciphers", "the AES floor", "pip install cryptography")
    stream = ciphers.Cipher(ciphers.algorithms.AES(bytes(32)), ciphers.modes.CTR(bytes(16))).encryptor()
    block, size = 2**18, 8 * parameters
    zeros, out = memoryview(bytearray(block)), bytearray(block + 16)
    stream.update_into(zeros, out)
    started = time.perf_counter()
    for at in range(0, size, block):
        stream.update_into(zeros[: size - at], out)
    return time.perf_counter() - started


def machine() -> str:
    processor = platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    aes = aes_path() or "PyCryptodome"
    return f"{processor}, {cores()} cores, Python {platform.python_version()}, {kernel_name()} kernel, AES by {aes}"
