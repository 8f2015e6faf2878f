"""A client's secrets for one run, and the cipher that they give each sum. docs/security-argument.md has the argument.

Only the door uses this on a job's keys. The benchmarks use it on keys of their own.
"""

import functools
import logging
import secrets
from collections.abc import Mapping, Sequence

from federatedml.encoding import WideCode
from federatedml.errors import DataError, FormatError, IntegrityError, KeyMismatchError
from federatedml.framework.arrays import hash_of
from federatedml.framework.job import Plan, neighbours_of
from federatedml.framework.wire import Piece, Snapshot, Total, as_numbers
from federatedml.kernel import Array, RowSums, Source, Target
from federatedml.secureprotol.prf import KEY_BYTES, Secret
from federatedml.secureprotol.schemes import Scheme, SignedKeys
from federatedml.secureprotol.seeded_masks import SeededMasks, padded
from federatedml.secureprotol.span import Span, Stream, purpose
from federatedml.secureprotol.tags import Tagger

logger = logging.getLogger(__name__)


class Keyring:
    """The key and the secret that all clients share, and one more secret with each other client."""

    def __init__(self, plan: Plan, scheme: Scheme, secret: bytes, pairs: Mapping[int, bytes], setup: bytes) -> None:
        self.plan, self.scheme = plan, scheme
        self._secret, self._pairs = Secret(secret), {peer: Secret(seed) for peer, seed in pairs.items()}
        self.first_transcript = self._secret.derive("transcript", setup, bytes(scheme.get_privacy_key()))

    def cipher(self, transcript: bytes, among: Sequence[int], has_self_mask: bool = False) -> "SumCipher":
        """For one sum of the clients `among`. Its masks cancel only if all of them have this transcript."""
        count = self.plan.protection.neighbours if self._pairs else 0
        later, earlier, listed = _circle(self.scheme.client, tuple(among), count)
        pairs = SeededMasks(
            [self._pairs[peer] for peer in later], [self._pairs[peer] for peer in earlier], transcript + listed
        )
        return SumCipher(self.plan, self.scheme, self._secret, transcript, pairs, has_self_mask)

    def fingerprint(self, digest: bytes) -> int:
        """40 bits, so that a sum of them is exact in a float."""
        return int.from_bytes(self._secret.derive("fingerprint", digest)[:5], "little")

    def order_key(self, round_index: int) -> bytes:
        return self._secret.derive("permutation", round_index)

    def receipt_key(self) -> bytes:
        return self._secret.derive("receipt")

    def snapshot_key(self, snapshot: Snapshot) -> bytes:
        return self._secret.derive("snapshot", snapshot.round_index, snapshot.donor, snapshot.pieces)


@functools.lru_cache(64)
def _circle(me: int, among: tuple[int, ...], count: int) -> tuple[list[int], list[int], bytes]:
    """A client's later neighbours, its earlier ones, and a hash of who is on the circle."""
    neighbours, listed = neighbours_of(me, among, count), hash_of([as_numbers(among)])
    return [peer for peer in neighbours if peer > me], [peer for peer in neighbours if peer < me], listed


class SumCipher:
    """Encrypts a client's part in one sum, and decrypts and verifies the total.

    With a self-mask, the total also takes this client's `seed`. So a sum that is called off stays closed, even if
    the missing upload arrives after all.
    """

    def __init__(
        self, plan: Plan, scheme: Scheme, secret: Secret, transcript: bytes, pairs: SeededMasks, has_self_mask: bool
    ) -> None:
        self._plan, self._scheme, self._secret, self._transcript, self._pairs = plan, scheme, secret, transcript, pairs
        self.seed = secrets.token_bytes(KEY_BYTES) if has_self_mask else None
        self._self_mask = SeededMasks([Secret(self.seed)]) if self.seed else None
        self._taggers: dict[int, Tagger] = {}

    def seal(self, plaintext: Array | Source, span: Span) -> Piece:
        tagger = self._tagger(span)
        rows = RowSums.blank(tagger.weights if tagger else None, span.width)
        keys = self._keys_of_masks(span)
        scheme = self._scheme
        ciphertext = scheme.seal_under(keys, plaintext, span, rows) if keys else scheme.seal(plaintext, span, rows)
        tag = tagger.tag(rows, span, 1 << scheme.client) if tagger else 0
        return Piece(ciphertext, padded(tag, keys, span) if keys else tag)

    def seal_wide(self, code: WideCode, values: Array, span: Span) -> Piece:
        """As long numbers, with a share of zero on their digits."""
        return self.seal(code.encode(values, self._pairs.digits(span, code.bits)), span)

    def open(self, piece: Piece | Total, span: Span, senders: int, target: Target | None = None) -> Array:
        """The sum over `senders`, as integers or scaled into `target`. If this raises, that holds rubbish."""
        tagger = self._tagger(span)
        rows = RowSums.blank(tagger.weights if tagger else None, span.width)
        try:
            if piece.ciphertext.header.senders != senders:
                raise DataError("its parts name different participants")
            if target is None:
                values = self._scheme.open(piece.ciphertext, span, rows)
            else:
                self._scheme.open_into(target, piece.ciphertext, span, rows)
                values = target.out
            if tagger and tagger.tag(rows, span, senders) != piece.tag:
                raise DataError("its tag is wrong")
        except (DataError, FormatError, KeyMismatchError) as error:
            logger.error("a sum is refused: %s", error)  # which check failed can tell of its values, so it stays here
            raise IntegrityError(
                f"the sum in round {span.round_index} failed verification. Either the arbiter altered it or "
                "showed the clients different sums, or a client sent a wrong upload. The last good model is kept"
            ) from None
        return values

    def _keys_of_masks(self, span: Span) -> SignedKeys | None:
        """Only a job with pairwise masks has self-masks."""
        if not self._plan.protection.pairwise:
            return None
        plus, minus = self._pairs.keys(span)
        return SignedKeys(plus + self._self_mask.keys(span).plus if self._self_mask else plus, minus)

    def _tagger(self, span: Span) -> Tagger | None:
        # Small sums cost nothing to verify, and the closing one is what shows that all hold one model.
        is_exempt = not self._plan.protection.verifies and purpose(span.stream) == Stream.UPDATE
        if is_exempt or not self._scheme.encrypts:
            return None
        if (tagger := self._taggers.get(span.stream)) is None:  # two threads may each make it, alike
            key = self._secret.derive("tag", span.stream, span.round_index, self._transcript)
            tagger = self._taggers[span.stream] = Tagger(key, self._plan.coding.modulus_bits)
        return tagger
