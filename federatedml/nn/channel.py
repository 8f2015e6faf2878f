"""A `Channel` over FATE's federation engines.

It uses FATE's byte calls, which lie below its pickler. They block without a deadline, so threads
make them: for each peer one that sends, and one for each lane that receives. A lane and direction
has one fixed message name, since a broker pays for each name, and messages are numbered by tag.
"""

import queue
import threading
import time
from collections.abc import Collection
from itertools import count

from fate.arch import Context
from fate.arch.federation.backends.standalone import StandaloneFederation

from federatedml.errors import ConfigError, FormatError, PeerError
from federatedml.framework.job import ARBITER, Parties, Party
from federatedml.framework.wire import MAX_MESSAGE_BYTES, Lane

# Every engine takes a frame of this size whole. A full frame means that another follows.
_FRAME = 2**20 - 1024
_QUEUED = 4  # messages that may wait for each peer's sending thread


def parties_of(ctx: Context) -> tuple[Parties, int]:
    """The job's parties, and which one this is."""
    federation = ctx.federation
    listed = [Party(role, str(party_id)) for role, party_id in federation.parties]
    arbiters = [party for party in listed if party.role == "arbiter"]
    if len(arbiters) != 1:
        raise ConfigError(f"a job needs one arbiter, and this one has {len(arbiters)}")
    clients = tuple(party for role in ("guest", "host") for party in listed if party.role == role)
    me = Party(federation.local_party[0], str(federation.local_party[1]))
    return Parties(federation.session_id, clients, arbiters[0]), ARBITER if me in arbiters else clients.index(me)


class FateChannel:
    def __init__(self, ctx: Context) -> None:
        self._federation, self._tag = ctx.federation, ctx.namespace.federation_tag
        self._parties, me = parties_of(ctx)
        self._addresses = {Party(party[0], str(party[1])): party for party in self._federation.parties}
        self._outward, self._inward = ("down", "up") if me == ARBITER else ("up", "down")
        self._outboxes: dict[int, queue.Queue[tuple[Lane, bytes] | None]] = {}
        self._requests: dict[tuple[int, Lane], queue.SimpleQueue[bool]] = {}
        self._asked: set[tuple[int, Lane]] = set()
        # Guarded by `_changed`.
        self._changed = threading.Condition()
        self._arrived: dict[tuple[int, Lane], bytes | Exception] = {}
        self._unsent: dict[int, int] = {}
        self._broken: dict[int, PeerError] = {}
        if isinstance(self._federation, StandaloneFederation):
            self._open_own_tables()

    def send(self, peer: int, lane: Lane, data: bytes, timeout: float) -> None:
        if peer not in self._outboxes:
            self._outboxes[peer], self._unsent[peer] = queue.Queue(), 0
            threading.Thread(target=self._keep_sending, args=(peer,), daemon=True).start()
        with self._changed:
            if not self._changed.wait_for(lambda: self._unsent[peer] < _QUEUED or peer in self._broken, timeout):
                self._broken[peer] = PeerError(f"nothing could be sent to {self._parties.name(peer)} for {timeout:g} s")
            if peer in self._broken:
                raise self._broken[peer]
            self._unsent[peer] += 1
        self._outboxes[peer].put((lane, data))

    def receive(self, peers: Collection[int], lane: Lane, timeout: float) -> tuple[int, bytes] | None:
        """A message is fetched only once it is asked for, so what waits for us stays in FATE's queue."""
        wanted = {(peer, lane) for peer in peers}
        for source in wanted - self._asked:
            if source not in self._requests:
                self._requests[source] = queue.SimpleQueue()
                threading.Thread(target=self._keep_receiving, args=source, daemon=True).start()
            self._requests[source].put(True)
            self._asked.add(source)
        with self._changed:
            first = self._changed.wait_for(lambda: next((s for s in self._arrived if s in wanted), None), timeout)
            if first is None:
                return None
            data = self._arrived.pop(first)
        self._asked.remove(first)
        if isinstance(data, Exception):
            raise PeerError(f"receiving from {self._parties.name(first[0])} failed: {data}") from data
        return first[0], data

    def flush(self, timeout: float) -> None:
        def stuck() -> list[int]:
            return [peer for peer, unsent in self._unsent.items() if unsent and peer not in self._broken]

        with self._changed:
            if not self._changed.wait_for(lambda: not stuck(), timeout):
                raise PeerError(f"nothing could be sent to {self._parties.names(stuck())} for {timeout:g} s")

    def close(self) -> None:
        """End the idle threads. One that FATE has blocked ends with the process."""
        for outbox in self._outboxes.values():
            outbox.put(None)
        for requests in self._requests.values():
            requests.put(False)

    def _keep_sending(self, peer: int) -> None:
        numbers = {lane: count() for lane in Lane}
        while (item := self._outboxes[peer].get()) is not None:
            lane, data = item
            try:
                for at in range(0, len(data) + 1, _FRAME):
                    name, tag = f"flashe_{self._outward}_{lane.value}", f"{self._tag}.{next(numbers[lane])}"
                    self._federation.push_bytes(data[at : at + _FRAME], name, tag, [self._address(peer)])
            except Exception as error:
                with self._changed:
                    self._broken[peer] = PeerError(f"sending to {self._parties.name(peer)} failed: {error}")
                    self._changed.notify_all()
                return
            del item, data
            with self._changed:
                self._unsent[peer] -= 1
                self._changed.notify_all()

    def _keep_receiving(self, peer: int, lane: Lane) -> None:
        name, numbers = f"flashe_{self._inward}_{lane.value}", count()

        def fetch() -> bytes | Exception:
            frames: list[bytes] = []
            try:
                while not frames or len(frames[-1]) == _FRAME:
                    if len(frames) * _FRAME > MAX_MESSAGE_BYTES:
                        return FormatError(f"its message is over the limit of {MAX_MESSAGE_BYTES} bytes")
                    frames += self._federation.pull_bytes(name, f"{self._tag}.{next(numbers)}", [self._address(peer)])
                return b"".join(frames)
            except Exception as error:
                return error

        while self._requests[peer, lane].get():
            data = fetch()
            with self._changed:
                self._arrived[peer, lane] = data
                self._changed.notify_all()
            del data

    def _address(self, peer: int) -> tuple[str, str]:
        address: tuple[str, str] = self._addresses[
            self._parties.arbiter if peer == ARBITER else self._parties.clients[peer]
        ]
        return address

    def _open_own_tables(self) -> None:
        """The standalone engine opens an LMDB table on first use, unlocked, and two opens corrupt its locks."""
        note = "flashe_open", f"{self._tag}.{time.monotonic_ns()}", [self._federation.local_party]
        self._federation.push_bytes(b"\0", *note)
        self._federation.pull_bytes(*note)
