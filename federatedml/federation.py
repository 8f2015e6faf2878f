"""FATE's federation as an `Engine`. It uses the byte calls, which lie below FATE's pickler."""

import time
import weakref
import zlib
from collections import Counter
from collections.abc import Collection
from operator import attrgetter
from typing import Any

from fate.arch import Context
from fate.arch.federation.backends.standalone import StandaloneFederation

from federatedml.errors import ConfigError
from federatedml.framework.job import ARBITER, Parties, Party

_SHORTEST_NAP, _LONGEST_NAP = 0.001, 0.1  # seconds
_made: weakref.WeakKeyDictionary[Any, Counter[str]] = weakref.WeakKeyDictionary()  # engines, by federation and use


def parties_of(ctx: Context, ranks: Collection[int] | None = None) -> tuple[Parties, int]:
    """The job's parties, and which one this is. With `ranks`, only the clients at those places in FATE's list."""
    federation = ctx.federation
    listed = [Party(role, str(party_id)) for role, party_id in federation.parties]
    arbiters = [party for party in listed if party.role == "arbiter"]
    if len(arbiters) != 1:
        raise ConfigError(f"a job needs one arbiter, and this one has {len(arbiters)}")
    clients = tuple(party for role in ("guest", "host") for party in listed if party.role == role)
    me = Party(federation.local_party[0], str(federation.local_party[1]))
    if ranks is not None:
        allowed = sorted(map(listed.index, clients))
        if len(set(ranks)) < len(ranks) or not set(ranks) <= set(allowed):
            raise ConfigError(f"ranks takes some of the clients' ranks {allowed}, each once, and not {list(ranks)}")
        clients = tuple(client for client in clients if listed.index(client) in ranks)
        if me not in (*clients, *arbiters):
            raise ConfigError(f"{me} has the rank {listed.index(me)}, which is not among the ranks {list(ranks)}")
    return Parties(federation.session_id, clients, arbiters[0]), ARBITER if me in arbiters else clients.index(me)


class FateEngine:
    """A broker pays for each message name, so there is one for each direction, and frames differ by tag.

    An earlier run's thread may still be waiting on its name's connection, so each run has its own.
    The first run's names and first tags never change, so that other versions are heard and refused.
    """

    def __init__(self, ctx: Context, ranks: Collection[int] | None = None) -> None:
        """With `ranks` it is for a program's sums among those clients, whichever context each party calls under."""
        federation = ctx.federation
        # The public calls refuse a tag twice. But a pull cannot be given up, so a lost frame must come under its own.
        self._push, self._pull = federation._push_bytes, federation._pull_bytes  # noqa: SLF001 - see above
        self.is_local = isinstance(federation, StandaloneFederation)
        parties, me = parties_of(ctx, ranks)
        addresses = {Party(party[0], str(party[1])): party for party in federation.parties}
        self._addresses = {number: addresses[party] for number, party in enumerate(parties.clients)}
        self._addresses[ARBITER] = addresses[parties.arbiter]
        use = "control" if ranks is None else f"sums_{zlib.crc32(repr(parties.clients).encode()):x}_"
        self._own_address, self._tag = self._addresses[me], ctx.namespace.federation_tag if ranks is None else "flashe"
        made = _made.setdefault(federation, Counter())
        up, down = (f"flashe_{way}_{use}{made[use] or ''}" for way in ("up", "down"))
        made[use] += 1
        self._outward, self._inward = (down, up) if me == ARBITER else (up, down)
        if self.is_local:
            self._key_of, self._status_of = attrgetter("_federation_object_key", "_meta.get_status")(
                vars(federation)["_federation"]
            )
            self._open_own_tables()

    def open(self, peer: int) -> None:
        """A name's queues are made, both ways, when it is first used. Nobody reads these two frames."""
        if not self.is_local:
            for name in (self._outward, self._inward):
                self._push(b"\0", name, f"{self._tag}.open", [self._addresses[peer]])

    def push(self, peer: int, tag: str, frame: bytes) -> None:
        self._push(frame, self._outward, f"{self._tag}.{tag}", [self._addresses[peer]])

    def pull(self, peer: int, tag: str) -> bytes:
        if self.is_local:
            self._await(peer, f"{self._tag}.{tag}")
        [frame] = self._pull(self._inward, f"{self._tag}.{tag}", [self._addresses[peer]])
        if not isinstance(frame, bytes):  # a broker that is shutting down cancels its consumers
            raise ConnectionError("the engine returned no frame")
        return frame

    def _await(self, peer: int, tag: str) -> None:
        """The standalone engine looks for a frame every millisecond, at 3% of a core. We look ever less often."""
        key, started = self._key_of(self._inward, tag, self._addresses[peer], self._own_address), time.monotonic()
        while self._status_of(key) is None:
            time.sleep(min(_LONGEST_NAP, _SHORTEST_NAP + (time.monotonic() - started) / 20))

    def _open_own_tables(self) -> None:
        """The standalone engine opens an LMDB table on first use, unlocked, and two opens corrupt its locks."""
        note = "flashe_open", f"{self._tag}.{time.monotonic_ns()}", [self._own_address]
        self._push(b"\0", *note)
        self._pull(*note)
