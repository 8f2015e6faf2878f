"""The clients swap their signatures of the receipt.

They are encrypted, or the arbiter could try a guess of the model against one.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from federatedml.errors import IntegrityError, PeerError
from federatedml.framework.client.door._conversation import Conversation
from federatedml.framework.wire import Endorsement, Endorsements
from federatedml.secureprotol.identity import Identity, is_signed
from federatedml.secureprotol.transport import lock, unlock

logger = logging.getLogger(__name__)


class Signing(NamedTuple):
    own: Identity | None
    keys: Sequence[str | None]  # with which each client signed its key for this run

    def swap(self, talk: Conversation, key: bytes, statement: bytes) -> dict[int, bytes]:
        """The model is known to be right by now, so a signature that is missing or false does not cost it."""
        me, signatures = talk.link.me, dict[int, bytes]()
        if self.own:
            signatures[me] = self.own.sign(statement)
        talk.say(Endorsement(b"".join(lock(key, me, signatures[me])) if self.own else b""))
        try:
            relayed = talk.hear(Endorsements).locked
        except PeerError as error:
            logger.warning("the other sites' signatures did not come: %s", error)
            relayed = ()
        for client, (public, locked) in enumerate(zip(self.keys, relayed, strict=False)):
            with suppress(IntegrityError):
                if public and is_signed(public, statement, signature := unlock(key, client, locked)):
                    signatures[client] = signature
        if missing := [client for client, public in enumerate(self.keys) if public and client not in signatures]:
            logger.warning("the receipt lacks a true signature of %s", talk.link.parties.names(missing))
        return dict(sorted(signatures.items()))
