"""Tells a party that has died from one that is still training, by its heartbeats, and says so in every log."""

import logging
import threading
import time
from collections.abc import Mapping

from federatedml.framework.job import ARBITER, Parties
from federatedml.framework.wire._frames import Pace
from federatedml.framework.wire._peer import Peer

logger = logging.getLogger(__name__)


class Watch:
    """A thread that counts how long each peer has been quiet. It only reports: to give up is for the protocol."""

    def __init__(self, peers: Mapping[int, Peer], parties: Parties, pace: Pace, changed: threading.Condition) -> None:
        self._peers, self._parties, self._pace, self._changed = peers, parties, pace, changed
        self.quiet = dict.fromkeys(peers, 0.0)  # seconds, and 0 for one that has yet to come, or has left in good order
        self._heard = dict.fromkeys(peers, 0)
        self._missing: set[int] = set()
        self._is_over = threading.Event()
        threading.Thread(target=self._keep_looking, daemon=True).start()

    def close(self) -> None:
        self._is_over.set()

    def _keep_looking(self) -> None:
        tick, last = self._pace.heartbeat / 10, time.monotonic()
        while not self._is_over.wait(tick):
            now = time.monotonic()
            with self._changed:
                missing = self._look(min(now - last, 2 * tick))  # if we were paused, that is not their silence
            self._report(missing)
            last = now

    def _look(self, seconds: float) -> set[int]:
        for number, peer in self._peers.items():
            is_quiet = peer.listen() and 0 < peer.frames_heard == self._heard[number]
            self.quiet[number] = self.quiet[number] + seconds if is_quiet else 0
            self._heard[number] = peer.frames_heard
        missing = {number for number, quiet in self.quiet.items() if quiet >= self._pace.missing_after}
        if ARBITER in self._peers:
            return missing | {one for one in self._peers[ARBITER].misses if one < len(self._parties.clients)}
        if missing != self._missing:
            for peer in self._peers.values():
                peer.tell_of_missing(missing)
        return missing

    def _report(self, missing: set[int]) -> None:
        for number in sorted(missing - self._missing):
            logger.warning(
                "%s has shown no sign of life for %g s: it is not just training, but its process has died, or its "
                "machine or link is down. If that lasts, see 'Going on after a crash' in docs/failures.md",
                self._parties.name(number), self._pace.missing_after,
            )  # fmt: skip
        for number in sorted(self._missing - missing):
            logger.warning("%s is heard again", self._parties.name(number))
        self._missing = missing
