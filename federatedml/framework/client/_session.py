"""A client's secrets for one run, and what it does with them: seal, open and remember."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import numpy as np

from federatedml.buffers import Buffer
from federatedml.encoding import raw_bytes
from federatedml.errors import DataError, FormatError, IntegrityError, KeyMismatchError
from federatedml.framework.job import Plan
from federatedml.framework.wire import Piece, Snapshot, Total, Weights, as_numbers
from federatedml.kernel import Array, RowSums, Source, Target
from federatedml.secureprotol.prf import Secret
from federatedml.secureprotol.schemes import PIECE_BYTES, Scheme
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.span import Span
from federatedml.secureprotol.tags import Tagger
from federatedml.secureprotol.transport import lock, unlock

ROUND_BYTES = 64  # of the history


def digest_of(arrays: Iterable[Array]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(raw_bytes(array).data)
    return digest.digest()


def reader(parts: Iterable[Array]) -> Callable[[int], Array]:
    """Reads arrays as one stream of bytes, so many at a time."""
    stream, rest = map(raw_bytes, parts), np.zeros(0, np.uint8)

    def read(size: int) -> Array:
        nonlocal rest
        out, done = np.empty(size, np.uint8), 0
        while done < size:
            if not len(rest):
                if (part := next(stream, None)) is None:
                    raise IntegrityError("the weights that the arbiter relayed do not fit the model")
                rest = part
            count = min(len(rest), size - done)
            out[done : done + count], rest, done = rest[:count], rest[count:], done + count
        return out

    return read


class Session:
    def __init__(
        self, plan: Plan, client: int, scheme: Scheme, secret: bytes, pairs: Mapping[int, bytes], setup: bytes
    ) -> None:
        self.plan, self.client, self.scheme = plan, client, scheme
        self._secret, self._pairs = Secret(secret), {peer: Secret(seed) for peer, seed in pairs.items()}
        # A hash of all that this client has been shown. Tag keys and pair seeds depend on it, so clients that
        # were told different stories cannot be in one sum that passes, or in one that a colluder can open.
        self.transcript = self._secret.derive("transcript", setup, bytes(scheme.get_privacy_key()))
        self.leader = 0  # whose weights all start from
        self.is_pinned = False  # whether the other clients' identities were checked
        self.history: list[bytes] = []  # for each round from 0: the transcript at its end, and the state's digest
        self._past = hashlib.sha256()  # of the history
        self._taggers: dict[tuple[bytes, int, int], Tagger] = {}

    def seal(self, plaintext: Array | Source, span: Span) -> Piece:
        """Under the shared key alone. A `Cover` adds what hides it from the key's other holders."""
        tagger = self._tagger(span)
        rows = RowSums.blank(tagger.weights if tagger else None, span.width)
        ciphertext = self.scheme.seal(plaintext, span, rows)
        return Piece(ciphertext, tagger.tag(rows, span, 1 << self.client) if tagger else 0)

    def pair_seeds(self, among: Collection[int]) -> SeededMasks:
        """They cancel in a sum of all those clients, if all were shown the same."""
        return SeededMasks(
            [self._pairs[peer] for peer in among if peer > self.client and self._pairs],
            [self._pairs[peer] for peer in among if peer < self.client and self._pairs],
            hashlib.sha256(self.transcript + as_numbers(among)).digest(),
        )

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

    def remember(self, *shown: Buffer) -> None:
        hashes = [hashlib.sha256(part).digest() for part in shown]
        self.transcript = hashlib.sha256(b"".join([self.transcript, *hashes])).digest()
        self._taggers.clear()

    def end_round(self, state_digest: bytes) -> None:
        self._record(self.transcript + state_digest)

    def adopt_history(self, donors: bytes, state_digest: bytes) -> None:
        """Take over the history that came with a snapshot, if it continues our own and ends in that state.

        Old models live on in an optimizer's state, so a client's view must cover every one that it has trained.
        """
        history = [donors[at : at + ROUND_BYTES] for at in range(0, len(donors), ROUND_BYTES)]
        if history[: len(self.history)] != self.history:
            raise IntegrityError("this client was shown other sums than the client whose model it was sent")
        if not donors.endswith(state_digest):
            raise IntegrityError("the model that was relayed is not the one that its round ended with")
        for entry in history[len(self.history) :]:
            self._record(entry)

    def fingerprint(self, digest: bytes) -> int:
        """40 bits, so that a sum of them is exact in a float."""
        return int.from_bytes(self._secret.derive("proof", digest)[:5], "little")

    def order_key(self, round_index: int) -> bytes:
        return self._secret.derive("permutation", round_index)

    def lock(self, round_index: int, size: int, parts: Iterable[Array]) -> tuple[Snapshot, Iterator[Weights]]:
        """`size` bytes of our model, for other clients' eyes only."""
        starts, read = range(0, size, PIECE_BYTES), reader(parts)
        snapshot = Snapshot(round_index, self.client, len(starts))
        key, slices = self._snapshot_key(snapshot), (read(min(PIECE_BYTES, size - start)) for start in starts)
        return snapshot, (Weights(b"".join(lock(key, index, part.data))) for index, part in enumerate(slices))

    def unlock(self, snapshot: Snapshot, pieces: Iterator[Weights]) -> Iterator[Array]:
        key = self._snapshot_key(snapshot)
        for index, piece in enumerate(pieces):
            try:
                yield np.frombuffer(unlock(key, index, piece.locked), np.uint8)
            except IntegrityError:
                donor = self.plan.parties.name(snapshot.donor % self.plan.clients)
                raise IntegrityError(f"the model relayed from {donor} is damaged, by it or by the arbiter") from None

    def _record(self, entry: bytes) -> None:
        self.history.append(entry)
        self._past.update(entry)
        self.transcript = self._past.digest()

    def _snapshot_key(self, snapshot: Snapshot) -> bytes:
        return self._secret.derive("snapshot", snapshot.round_index, snapshot.donor, snapshot.pieces)

    def _tagger(self, span: Span) -> Tagger | None:
        if not self.plan.verifies:
            return None
        name = self.transcript, span.stream, span.round_index
        if (tagger := self._taggers.get(name)) is None:  # two threads may each make it, alike
            key = self._secret.derive("tag", span.stream, span.round_index, self.transcript)
            tagger = self._taggers[name] = Tagger(key, self.plan.modulus_bits)
        return tagger
