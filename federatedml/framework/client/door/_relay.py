"""A model on its way from one client to others, under a key that the arbiter lacks."""

from collections.abc import Iterable, Iterator

import numpy as np

from federatedml.errors import IntegrityError
from federatedml.framework.arrays import reader
from federatedml.framework.client.door._conversation import Conversation
from federatedml.framework.client.door.keyring import Keyring
from federatedml.framework.wire import Snapshot, Weights
from federatedml.kernel import Array
from federatedml.secureprotol.schemes import PIECE_BYTES
from federatedml.secureprotol.transport import lock, unlock


def snapshot_of(round_index: int, donor: int, size: int) -> Snapshot:
    return Snapshot(round_index, donor, -(-size // PIECE_BYTES))


class Relay:
    """Sends and receives the pieces of a snapshot, under AES-GCM."""

    def __init__(self, talk: Conversation, keyring: Keyring) -> None:
        self._talk, self._keyring = talk, keyring

    def send(self, snapshot: Snapshot, size: int, parts: Iterable[Array]) -> None:
        key, read = self._keyring.snapshot_key(snapshot), reader(parts)
        slices = (read(min(PIECE_BYTES, size - start)) for start in range(0, size, PIECE_BYTES))
        self._talk.say(snapshot, (Weights(b"".join(lock(key, index, one.data))) for index, one in enumerate(slices)))

    def receive(self, snapshot: Snapshot) -> Iterator[Array]:
        key, parties = self._keyring.snapshot_key(snapshot), self._keyring.plan.parties
        for index in range(snapshot.pieces):
            try:
                yield np.frombuffer(unlock(key, index, self._talk.hear(Weights).locked), np.uint8)
            except IntegrityError:
                donor = parties.name(snapshot.donor % len(parties.clients))
                raise IntegrityError(f"the model relayed from {donor} is damaged, by it or by the arbiter") from None
