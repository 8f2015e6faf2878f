"""The transcript: one hash of all that a client has been shown."""

import hashlib

from federatedml.buffers import Buffer
from federatedml.errors import IntegrityError
from federatedml.framework.arrays import hash_of

ROUND_BYTES = 64  # of the history


class Transcript:
    """Pairwise masks and tags are derived from it. So clients that were told different things share no sum."""

    def __init__(self, first: bytes) -> None:
        self.digest = first
        self.history = bytearray()  # for each round from 0: the digest at its end, and that of its global state
        self._past = hashlib.sha256()  # of the history

    def add(self, shown: Buffer) -> None:
        self.digest = hash_of([self.digest, shown])

    @property
    def past(self) -> bytes:
        """A name for all that was shown up to the end of the last round. No mask or tag is derived from it."""
        return hashlib.sha256(b"flashe/v1/past\0" + self._past.digest()).digest()

    def end_round(self, state_digest: bytes) -> None:
        self._extend(self.digest + state_digest)

    def adopt(self, history: bytes, state_digest: bytes) -> None:
        """Take over the history that came with a snapshot, if it continues our own and ends in that state.

        Old models live on in an optimizer's state, so a transcript must cover every one that its client has trained.
        """
        if not history.startswith(self.history):
            raise IntegrityError("this client was shown other sums than the client whose model it was sent")
        if not history.endswith(state_digest):
            raise IntegrityError("the model that was relayed is not the one that its round ended with")
        self._extend(history[len(self.history) :])

    def _extend(self, entries: bytes) -> None:
        self.history += entries
        self._past.update(entries)
        self.digest = self._past.digest()
