"""What hides a client's part in one sum from the other holders of the key. docs/security.md has the argument."""

import secrets
from collections.abc import Collection

from federatedml.encoding import WideCode
from federatedml.framework.client._session import Session
from federatedml.framework.wire import Piece
from federatedml.kernel import Array, Source
from federatedml.secureprotol.prf import KEY_BYTES, Secret
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.span import Span


class Cover:
    """It comes off only in the sum of exactly the clients `among`.

    With `has_own_mask`, it also takes each one's `seed`. So a sum that is called off stays closed, even if the
    missing upload arrives after all.
    """

    def __init__(self, session: Session, among: Collection[int], has_own_mask: bool = False) -> None:
        self._session, self._pairs = session, session.pair_seeds(among)
        self.seed = secrets.token_bytes(KEY_BYTES) if has_own_mask else None
        self._masks = [self._pairs] if session.plan.verdict.pairwise else []
        if self.seed:
            self._masks.append(SeededMasks([Secret(self.seed)]))

    def seal(self, plaintext: Array | Source, span: Span) -> Piece:
        piece = self._session.seal(plaintext, span)
        for blinds in self._masks:
            piece = Piece(*blinds.on(piece.ciphertext, piece.tag))
        return piece

    def seal_wide(self, code: WideCode, values: Array, span: Span) -> Piece:
        return self.seal(code.encode(values, self._pairs.digits(span, code.bits)), span)
