"""FATE's federation as an `Engine`. It uses the byte calls, which lie below FATE's pickler."""

import re
import threading
import time
import weakref
import zlib
from collections import Counter
from collections.abc import Collection
from functools import partial
from operator import attrgetter
from typing import Any

from fate.arch import Context
from fate.arch.federation.backends.standalone import StandaloneFederation
from fate.arch.federation.message_queue import MessageQueueBasedFederation
from fate.arch.federation.message_queue import Party as FateParty

from federatedml.errors import ConfigError, PeerError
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
        is_broker = isinstance(federation, MessageQueueBasedFederation)
        self.returns_at_once = not (self.is_local or is_broker)  # Eggroll starts a thread for each frame
        self._cache: dict[str, bytes] = vars(federation)["_message_cache"] if is_broker else {}
        self._is_closed = threading.Event()
        if any(kind.__name__ == "OSXFederation" for kind in type(federation).__mro__):  # to import it would load gRPC
            self._push = partial(_push_to_osx, federation)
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
        self._drop_repeats(peer, int(tag.partition(".")[0]))
        return frame

    def close(self) -> None:
        self._is_closed.set()

    def _drop_repeats(self, peer: int, number: int) -> None:
        """A broker's client keeps every frame that it was not asked for, and so one that came twice for ever."""
        if self._cache:
            role, party_id = self._addresses[peer]
            start, end = re.escape(f"{self._inward}^{self._tag}."), re.escape(f"^{party_id}^{role}")
            for key in list(self._cache):
                if (found := re.fullmatch(rf"{start}(\d+)(\.\d+)?{end}", key)) and int(found[1]) < number:
                    del self._cache[key]

    def _await(self, peer: int, tag: str) -> None:
        """The standalone engine looks for a frame every millisecond, at 3% of a core. We look ever less often."""
        key, started = self._key_of(self._inward, tag, self._addresses[peer], self._own_address), time.monotonic()
        while self._status_of(key) is None:
            if self._is_closed.wait(min(_LONGEST_NAP, _SHORTEST_NAP + (time.monotonic() - started) / 20)):
                raise ConnectionError("the link is closed")

    def _open_own_tables(self) -> None:
        """The standalone engine opens an LMDB table on first use, unlocked, and two opens corrupt its locks."""
        note = "flashe_open", f"{self._tag}.{time.monotonic_ns()}", [self._own_address]
        self._push(b"\0", *note)
        self._pull(*note)


def _push_to_osx(federation: Any, frame: bytes, name: str, tag: str, addresses: list[tuple[str, str]]) -> None:
    """By FATE's own steps, but for the last: its push drops OSX's answer, which says if the frame was refused."""
    topics_of, channels_of, send = attrgetter("_get_party_topic_infos_by_name", "_get_channels", "_send_obj")(
        federation
    )
    channels = channels_of(topics_of([FateParty(*address) for address in addresses], name))
    send(name, tag, frame, list(map(_Answering, channels)))


class _Answering:
    """An OSX channel that raises if a push is refused."""

    def __init__(self, channel: Any) -> None:
        self._channel, self._dst_party_id = channel, vars(channel)["_dst_party_id"]

    def produce(self, **message: Any) -> None:
        answer = self._channel.produce(**message)
        if answer.code.strip("E0"):  # success is E0000000000
            raise PeerError(
                f"OSX's refusal {answer.code}, {answer.message[:300]!r}: see that its route table has party "
                f"{self._dst_party_id}, and that the OSX there is up"
            )
