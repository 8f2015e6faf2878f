"""Channels and engines that make one machine behave like a worse network."""

import math
import queue
import re
import threading
import time
from collections.abc import Collection
from dataclasses import dataclass, field

from federatedml.buffers import Buffer
from federatedml.errors import ConfigError
from federatedml.framework.wire import Channel, Contribution, Engine, Lane, Piece, Ready, decode
from federatedml.secureprotol.schemes import Sealed

_HANDOVER = 0.2  # seconds, for a frame to reach the engine below


def parse_rate(text: str) -> float:
    """ "40Mbit" in bits a second."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmg])(?:bit|bit/s|bps)", text.strip().lower())
    if not match or not float(match[1]):
        raise ConfigError(f"--bandwidth takes a rate such as 500kbit, 40Mbit or 1Gbit, not {text!r}")
    return float(match[1]) * 1000.0 ** (1 + "kmg".index(match[2]))


def parse_latency(text: str) -> float:
    """ "100ms" in seconds."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(ms|s)", text.strip().lower())
    if not match:
        raise ConfigError(f"--latency takes a round trip such as 100ms or 0.5s, not {text!r}")
    return float(match[1]) / (1000 if match[2] == "ms" else 1)


class Distant:
    """An engine at the far end of a line to each peer. Frames leave at its rate, and arrive half a round trip later."""

    is_local = False
    returns_at_once = False  # a frame on the line has left its sender

    def __init__(self, inner: Engine, round_trip: float, bits_per_second: float | None) -> None:
        self._inner, self._delay, self._seconds_per_byte = inner, round_trip / 2, 8 / (bits_per_second or math.inf)
        self._lines: dict[int, queue.SimpleQueue[tuple[float, str, bytes]]] = {}
        self._free_at: dict[int, float] = {}

    def open(self, peer: int) -> None:
        self._inner.open(peer)
        self._lines[peer], self._free_at[peer] = queue.SimpleQueue(), 0
        threading.Thread(target=self._carry, args=(peer,), daemon=True).start()

    def push(self, peer: int, tag: str, frame: bytes) -> None:
        self._free_at[peer] = max(self._free_at[peer], time.monotonic()) + len(frame) * self._seconds_per_byte
        self._lines[peer].put((self._free_at[peer] + self._delay, tag, frame))

    def pull(self, peer: int, tag: str) -> bytes:
        return self._inner.pull(peer, tag)

    def close(self) -> None:
        self._inner.close()

    def drain(self) -> None:
        """A real line would go on carrying our last frames after we have gone."""
        last = max(self._free_at.values(), default=0) + self._delay + _HANDOVER
        time.sleep(max(0, last - time.monotonic()))

    def _carry(self, peer: int) -> None:
        while True:
            arrives_at, tag, frame = self._lines[peer].get()
            time.sleep(max(0, arrives_at - time.monotonic()))
            self._inner.push(peer, tag, frame)


class _Wrapper:
    def __init__(self, inner: Channel) -> None:
        self._inner = inner

    def flush(self, patience: float) -> None:
        self._inner.flush(patience)

    def trouble(self, peer: int) -> str | None:
        return self._inner.trouble(peer)

    def quiet(self, peer: int) -> float | None:
        return self._inner.quiet(peer)


class Throttled(_Wrapper):
    """Holds a client's link to a rate, one message at a time. It adds no latency, and loses nothing."""

    def __init__(self, inner: Channel, bits_per_second: float) -> None:
        super().__init__(inner)
        self._seconds_per_byte = 8 / bits_per_second

    def send(self, peer: int, lane: Lane, data: Buffer) -> None:
        time.sleep(len(data) * self._seconds_per_byte)
        self._inner.send(peer, lane, data)

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, Buffer] | None:
        got = self._inner.receive(peers, lane, timeout)
        if got is not None:
            time.sleep(len(got[1]) * self._seconds_per_byte)
        return got


class Late(_Wrapper):
    """Keeps back what a client sends in some rounds until the arbiter has gone on without it."""

    def __init__(self, inner: Channel, rounds: Collection[int]) -> None:
        super().__init__(inner)
        self._rounds = rounds
        self._held: list[tuple[int, Lane, Buffer]] = []

    def send(self, peer: int, lane: Lane, data: Buffer) -> None:
        message = decode(data)
        about = message.ciphertext if isinstance(message, Contribution | Piece) else message
        if isinstance(about, Ready | Sealed) and about.round_index in self._rounds:
            self._held.append((peer, lane, data))
        else:
            self._inner.send(peer, lane, data)

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, Buffer] | None:
        got = self._inner.receive(peers, lane, timeout)
        while got is not None and self._held:
            self._inner.send(*self._held.pop(0))
        return got


@dataclass(frozen=True)
class Network:
    """What a party's link is made to behave like."""

    bandwidth: float | None  # bits a second
    latency: float | None  # of a round trip, in seconds
    missed_rounds: Collection[int] = ()
    _lines: list[Distant] = field(default_factory=list)

    def frames(self, engine: Engine) -> Engine:
        if self.latency is None:
            return engine
        self._lines.append(Distant(engine, self.latency, self.bandwidth))
        return self._lines[-1]

    def clients_messages(self, channel: Channel) -> Channel:
        if self.bandwidth and self.latency is None:
            channel = Throttled(channel, self.bandwidth)
        return Late(channel, self.missed_rounds) if self.missed_rounds else channel

    def close(self) -> None:
        for line in self._lines:
            line.drain()
