"""Channels that make one machine behave like a worse network."""

import re
import time
from collections.abc import Collection

from federatedml.errors import ConfigError
from federatedml.framework.wire import Channel, Lane, Offer, Piece, decode


def parse_rate(text: str) -> float:
    """ "40Mbit" in bits a second."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmg])(?:bit|bit/s|bps)", text.strip().lower())
    if not match or not float(match[1]):
        raise ConfigError(f"--bandwidth takes a rate such as 500kbit, 40Mbit or 1Gbit, not {text!r}")
    return float(match[1]) * 1000.0 ** (1 + "kmg".index(match[2]))


class _Wrapper:
    def __init__(self, inner: Channel) -> None:
        self._inner = inner

    def flush(self, timeout: float) -> None:
        self._inner.flush(timeout)


class Throttled(_Wrapper):
    """Holds a client's link to a rate, one message at a time. It adds no latency, and loses nothing."""

    def __init__(self, inner: Channel, bits_per_second: float) -> None:
        super().__init__(inner)
        self._seconds_per_byte = 8 / bits_per_second

    def send(self, peer: int, lane: Lane, data: bytes, timeout: float) -> None:
        time.sleep(len(data) * self._seconds_per_byte)
        self._inner.send(peer, lane, data, timeout)

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, bytes] | None:
        got = self._inner.receive(peers, lane, timeout)
        if got is not None:
            time.sleep(len(got[1]) * self._seconds_per_byte)
        return got


class Late(_Wrapper):
    """Keeps back a client's uploads of some rounds until the arbiter has answered without them."""

    def __init__(self, inner: Channel, rounds: Collection[int]) -> None:
        super().__init__(inner)
        self._rounds = rounds
        self._held: list[tuple[int, Lane, bytes, float]] = []

    def send(self, peer: int, lane: Lane, data: bytes, timeout: float) -> None:
        message = decode(data)
        if isinstance(message, Offer | Piece) and message.ciphertext.round_index in self._rounds:
            self._held.append((peer, lane, data, timeout))
        else:
            self._inner.send(peer, lane, data, timeout)

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, bytes] | None:
        got = self._inner.receive(peers, lane, timeout)
        while got is not None and self._held:
            self._inner.send(*self._held.pop(0))
        return got
