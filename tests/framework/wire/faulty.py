"""An engine with every fault that FATE's have, on a seeded schedule."""

import random
import threading
import time
from contextlib import closing

from federatedml.framework.wire import ReliableChannel
from federatedml.framework.wire._frames import Pace

# Small frames and short waits, so that a small job has batches of several frames, and repeats them quickly.
QUICK = Pace(frame_bytes=4096, most_frames=4, first_rate=2**23, ack_delay=0.002, patience=0.015, heartbeat=0.1)


class Cloud:
    """What lies between the parties. Rates are chances for each call."""

    def __init__(self, seed=0, lost=0.0, late=0.0, repeated=0.0, failing=0.0):
        self.seed, self.lost, self.late, self.repeated, self.failing = seed, lost, late, repeated, failing
        self.frames, self.changed = {}, threading.Condition()
        self.down = set()  # (sender, receiver)
        self.pushed, self.most_unread, self.is_over = [], 0, False

    @classmethod
    def drawn(cls, seed):
        pick = random.Random(seed).choice
        return cls(seed, *(pick([0, 0.03, 0.15]) for _ in range(4)))

    def connect(self, parties, me, pace=QUICK, beats_every=None):
        return closing(ReliableChannel(FaultyEngine(self, me), parties, me, 5, pace, beats_every))

    def arrive(self, key, frame):
        with self.changed:
            self.frames[key] = frame
            self.most_unread = max(self.most_unread, sum(map(len, self.frames.values())))
            self.changed.notify_all()

    def end(self):
        """Frees the threads that still wait for a frame."""
        with self.changed:
            self.is_over = True
            self.changed.notify_all()


class FaultyEngine:
    """A push returns at once, whatever becomes of it. A queue whose first use meets another call loses everything."""

    is_local, returns_at_once = False, True

    def __init__(self, cloud, me):
        self.cloud, self.me = cloud, me
        self.chances = {}
        self.opened, self.ruined, self.opening = set(), set(), threading.Lock()

    def open(self, peer):
        if peer in self.opened:
            return
        if self.opening.acquire(blocking=False):
            time.sleep(0.001)
            self.opening.release()
        else:
            self.ruined.add(peer)
        self.opened.add(peer)

    def push(self, peer, tag, frame):
        cloud, chance, key = self.cloud, self._call("push", peer), (self.me, peer, tag)
        cloud.pushed.append((*key, len(frame), time.monotonic()))
        if peer in self.ruined or key[:2] in cloud.down or chance() < cloud.lost:
            return
        for _ in range(2 if chance() < cloud.repeated else 1):
            if chance() < cloud.late:
                threading.Timer(3 * QUICK.patience * chance(), cloud.arrive, (key, frame)).start()
            else:
                cloud.arrive(key, frame)

    def pull(self, peer, tag):
        cloud, key = self.cloud, (peer, self.me, tag)
        self._call("pull", peer)
        with cloud.changed:
            cloud.changed.wait_for(lambda: key in cloud.frames or cloud.is_over)
            frame = cloud.frames.pop(key, None)
        if frame is None:
            raise ConnectionError
        self._call("acknowledge", peer)  # a connection that is cut now takes the frame with it
        return frame

    def close(self):
        pass

    def _call(self, name, peer):
        self.open(peer)
        chance = self.chances.setdefault(
            (name, peer), random.Random(f"{self.cloud.seed} {name} {self.me} {peer}").random
        )
        if chance() < self.cloud.failing:
            raise ConnectionResetError
        return chance
