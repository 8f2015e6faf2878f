"""A client's secrets for one run, and what it does with them: seal, open and remember."""

import hashlib
import threading
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from federatedml.encoding import raw_bytes
from federatedml.errors import DataError, FormatError, IntegrityError, KeyMismatchError
from federatedml.framework.job import Plan
from federatedml.framework.wire import Piece, Snapshot, Total, Weights
from federatedml.kernel import Array, RowSums, Source, Target
from federatedml.secureprotol.prf import derive
from federatedml.secureprotol.schemes import PIECE_BYTES, Buffer, Scheme
from federatedml.secureprotol.span import Span, Stream, purpose
from federatedml.secureprotol.tags import PRIME, Tagger, pairwise_pad
from federatedml.secureprotol.transport import lock, unlock


def digest_of(arrays: Iterable[Array]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(raw_bytes(array).data)
    return digest.digest()


class Session:
    def __init__(
        self, plan: Plan, client: int, scheme: Scheme, secret: bytes, pairwise: Mapping[int, bytes], setup: bytes
    ) -> None:
        self.plan, self.client, self.scheme = plan, client, scheme
        # A hash of the set-up and of who was in every sum since. Tag keys depend on it, so
        # clients that were told different stories cannot be in one sum that passes.
        self.transcript = setup
        self.is_pinned = False  # whether the other clients' identities were checked
        self.history: list[bytes] = []  # the transcript at the end of each round, from round 0
        self._secret, self._pairwise = secret, pairwise
        self._taggers: dict[tuple[bytes, int, int], Tagger] = {}
        self._lock = threading.Lock()
        if pairwise:
            scheme.use_pairwise(pairwise)

    def seal(self, plaintext: Array | Source, span: Span) -> Piece:
        tagger = self._tagger(span)
        rows = RowSums.blank(tagger.weights if tagger else None, span.width)
        ciphertext = self.scheme.seal(plaintext, span, rows)
        if tagger is None:
            return Piece(ciphertext, 0)
        tag = tagger.tag(rows, span, 1 << self.client) + pairwise_pad(self.client, self._pairwise, span)
        return Piece(ciphertext, tag % PRIME)

    def open(self, piece: Piece | Total, span: Span, senders: int, target: Target | None = None) -> Array:
        """The sum over `senders`, as integers or scaled into `target`. If this raises, that holds rubbish."""
        tagger = self._tagger(span)
        rows = RowSums.blank(tagger.weights if tagger else None, span.width)
        try:
            if piece.ciphertext.header.senders != senders:
                raise DataError("its parts name different participants")
            if target is None:
                values = self.scheme.open(piece.ciphertext, span, rows)
            else:
                self.scheme.open_into(target, piece.ciphertext, span, rows)
                values = target.out
            if tagger and tagger.tag(rows, span, senders) != piece.tag:
                raise DataError("its tag is wrong")
        except (DataError, FormatError, KeyMismatchError) as error:
            raise IntegrityError(
                f"the sum in round {span.round_index} failed verification ({error}). Either the arbiter altered it or "
                "showed the clients different sums, or a client sent a wrong upload. The last good model is kept"
            ) from None
        return values

    def remember(self, total: Total) -> None:
        header = total.ciphertext.header
        digest = hashlib.sha256(self.transcript + f"{header.stream},{header.senders},{total.masking}".encode())
        for positions in total.positions:
            digest.update(hashlib.sha256(positions).digest())
        self.transcript = digest.digest()
        self._taggers.clear()

    def end_round(self) -> None:
        self.history.append(self.transcript)

    def bind(self, view: Iterable[Array]) -> None:
        """Make all later pairwise masks depend on something that every client should see alike.

        An arbiter with a client's keys can forge tags. It could then give all clients but one a
        range of zero, or a dead model, and read that one's update in the sum. Now the masks would not cancel.
        """
        if self._pairwise:
            digest = digest_of(view)
            self._pairwise = {peer: derive(secret, "pairwise-view", digest) for peer, secret in self._pairwise.items()}
            self.scheme.use_pairwise(self._pairwise)

    def adopt_history(self, donors: bytes) -> None:
        """Take over the history that came with a snapshot, if it continues our own."""
        size = len(self.transcript)
        history = [donors[at : at + size] for at in range(0, len(donors), size)]
        if history[: len(self.history)] != self.history:
            raise IntegrityError("this client was shown other sums than the client whose model it was sent")
        self.history, self.transcript = history, history[-1]

    def fingerprint(self, digest: bytes) -> int:
        """40 bits, so that a sum of them is exact in a float."""
        return int.from_bytes(derive(self._secret, "proof", digest)[:5], "little")

    def order_key(self, round_index: int) -> bytes:
        return derive(self._secret, "permutation", round_index)

    def lock(self, round_index: int, parts: list[Buffer]) -> tuple[Snapshot, Iterator[Weights]]:
        """Our model, for other clients' eyes only."""
        slices = [memoryview(part)[at : at + PIECE_BYTES] for part in parts for at in range(0, len(part), PIECE_BYTES)]
        snapshot = Snapshot(round_index, self.client, len(slices))
        key = self._snapshot_key(snapshot)
        return snapshot, (Weights(b"".join(lock(key, index, data))) for index, data in enumerate(slices))

    def unlock(self, snapshot: Snapshot, pieces: Iterator[Weights]) -> Array:
        data, key = bytearray(), self._snapshot_key(snapshot)
        for index, piece in enumerate(pieces):
            try:
                data += unlock(key, index, piece.locked)
            except IntegrityError:
                donor = self.plan.parties.name(snapshot.donor % self.plan.clients)
                raise IntegrityError(f"the model relayed from {donor} is damaged, by it or by the arbiter") from None
        return np.frombuffer(data, np.uint8)

    def _snapshot_key(self, snapshot: Snapshot) -> bytes:
        return derive(self._secret, "snapshot", snapshot.round_index, snapshot.donor, snapshot.pieces)

    def _tagger(self, span: Span) -> Tagger | None:
        if not self.plan.verifies:
            return None
        name = self.transcript, span.stream, span.round_index
        with self._lock:
            if name not in self._taggers:
                key = derive(self._secret, "tag", span.stream, span.round_index, self.transcript)
                widest = self.plan.piece_width if purpose(span.stream) in (Stream.UPDATE, Stream.EXACT) else span.width
                self._taggers[name] = Tagger(key, self.plan.modulus_bits, widest)
            return self._taggers[name]
