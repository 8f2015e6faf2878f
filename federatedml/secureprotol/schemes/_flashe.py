"""FLASHE (paper, section 3.3): c = m + F(i, j) - F(i, j + 1), modulo 2**modulus_bits."""

import secrets
import threading
from collections.abc import Collection

import numpy as np

from federatedml.buffers import Buffer, roomy
from federatedml.errors import FormatError, MaskReuseError
from federatedml.heap import keep_freed_pieces
from federatedml.kernel import (
    ROW,
    Array,
    Masks,
    RowSums,
    Source,
    Target,
    aes_loops,
    aes_path,
    fitted,
    lane,
    loops_for,
    pack,
    packed_size,
    signed_lane,
    summed,
    unpack,
)
from federatedml.secureprotol.prf import KEY_BYTES, Secret
from federatedml.secureprotol.schemes._masks import dense_terms, sparse_terms
from federatedml.secureprotol.schemes._scheme import Scheme
from federatedml.secureprotol.schemes._sealed import Header, Sealed, SignedKeys, expect_size
from federatedml.secureprotol.span import Masking, Span

# For each (key, client, stream, round), a bitmap of the rows of coordinates encrypted so far. It
# is shared by all ciphers in the process, so a second object with the same key is no way around it.
_spent: dict[tuple[bytes, int, int, int], int] = {}
_spent_lock = threading.Lock()


class _SealedFlashe(Sealed, scheme_id=1):
    @classmethod
    def load_body(cls, header: Header, data: memoryview) -> Array:
        if header.masking == Masking.NONE or header.parameters:
            raise FormatError("the ciphertext is damaged: its header does not fit FLASHE")
        expect_size(data, packed_size(header.length, header.modulus_bits))
        return np.frombuffer(data, np.uint8)

    def dump_body(self) -> list[Buffer]:
        return [self.body.data]

    def add_body(self, body: Array) -> Array:
        bits, total = self.header.modulus_bits, roomy(len(body))
        loops_for(bits).add_packed(self.body, body, Masks(), bits, len(self), total)
        return total

    def widen_body(self, places: Array, length: int) -> Array:
        bits = self.header.modulus_bits
        values = np.zeros(length, signed_lane(bits))
        values[places] = unpack(self.body, bits, len(self))
        return pack(values, bits)

    def masked(self, keys: SignedKeys) -> Sealed:
        bits, body = self.header.modulus_bits, roomy(len(self.body))
        masks = Masks().with_keys(*keys, self.header.start, bits)
        loops_for(bits).add_packed(self.body, None, fitted(masks, bits, len(self)), bits, len(self), body)
        return type(self)(self.header, body)


class Flashe(Scheme):
    """Sealing a coordinate twice in one stream and round raises `MaskReuseError`."""

    sealed_class = _SealedFlashe
    has_masks = True

    def __init__(self, client: int, modulus_bits: int) -> None:
        super().__init__(client, modulus_bits)
        self.value_bytes = self.bits / 8
        self._lane = lane(self.bits)
        self._secret = Secret(bytes(KEY_BYTES))  # unused until there is a key
        self._last_keys: tuple[tuple[int, ...], bytes] = (), b""
        self._ready: dict[tuple[int, int, int, int, int, int | None], Array] = {}

    def new_secret(self) -> bytes:
        return secrets.token_bytes(KEY_BYTES)

    def use_secret(self, secret: bytes) -> bytes:
        if len(secret) != KEY_BYTES:
            raise FormatError(f"a FLASHE key has {KEY_BYTES} bytes")
        self._secret, self._ready, self._last_keys = Secret(secret), {}, ((), b"")
        keep_freed_pieces()
        return b""

    def seal_under(self, keys: SignedKeys, plaintext: Array | Source, span: Span, rows: RowSums) -> Sealed:
        masks = fitted(self._masks(span, None).with_keys(*keys, span.start, self.bits), self.bits, span.length)
        if isinstance(plaintext, Source):
            body = self.encrypt_floats(plaintext, span, rows, masks)
        else:
            body = self.encrypt_body(plaintext, span, masks)
            rows.fill(plaintext)
        return _SealedFlashe(self._header_of(span, 1 << self.client), body)

    def encrypt_body(self, values: Array, span: Span, masks: Masks | None = None) -> Array:
        packed = self._spend(span)
        loops_for(self.bits).mask_and_pack(values, masks or self._masks(span, None), self.bits, packed)
        return packed

    def decrypt_body(self, body: Array, span: Span, senders: int) -> Array:
        values = np.empty(span.length, signed_lane(self.bits))
        loops_for(self.bits).unpack_and_mask(body, self._masks(span, senders), self.bits, values)
        return values

    def encrypt_floats(self, source: Source, span: Span, rows: RowSums, masks: Masks | None = None) -> Array:
        packed, masks = self._spend(span), masks or self._masks(span, None)
        loops_for(self.bits, source.values).seal_floats(*source, *rows, masks, self.bits, packed)
        return packed

    def open_wide(self, ciphertext: Sealed, span: Span) -> Array:
        masks, values = self._masks(span, self._senders_of(ciphertext, span)), np.empty(span.length, np.uint64)
        loops_for(self.bits).unpack_wide(ciphertext.body, masks, self.bits, values)
        return values

    def open_into(self, target: Target, ciphertext: Sealed, span: Span, rows: RowSums) -> None:
        (ends, steps, out), masks = target, self._masks(span, self._senders_of(ciphertext, span))
        loops_for(self.bits, out).open_floats(ciphertext.body, ends, steps, *rows, masks, self.bits, out)

    def gains_by_precomputing(self, span: Span, senders: int | None) -> bool:
        """The processor makes two keystreams about as fast as it would read their sum back from memory."""
        streams = sum(map(len, dense_terms(senders or 1, span.masking)))
        return span.positions is not None or streams > 2 or self.bits > 32 or not aes_path()

    def precompute(self, span: Span, senders: int | None, budget: int) -> None:
        held = sum(mask.nbytes for mask in list(self._ready.values()))
        if _place(span, senders) in self._ready or held + span.length * self._lane.itemsize > budget:
            return
        self._ready[_place(span, senders)] = summed(self._masks(span, senders), span.length, self._lane)

    def forget(self, round_index: int) -> None:
        self._ready = {place: mask for place, mask in self._ready.items() if place[0] > round_index}

    def _spend(self, span: Span) -> Array:
        """Claim a span's masks, once only, and return room for its ciphertext."""
        self.get_privacy_key()
        first, last = span.start // ROW, (span.start + span.width - 1) // ROW
        rows = (2 << last) - (1 << first)
        owner = self._key_id, self.client, span.stream, span.round_index
        with _spent_lock:
            if _spent.get(owner, 0) & rows:
                raise MaskReuseError(
                    f"client {self.client} has already encrypted in round {span.round_index} under this key: "
                    "use the next round_index, or generate a new key"
                )
            _spent[owner] = _spent.get(owner, 0) | rows
        return roomy(packed_size(span.length, self.bits))

    def _masks(self, span: Span, senders: int | None) -> Masks:
        """What takes the mask off a sum of `senders`, or with None, puts it on our own upload."""
        if self._ready and (ready := self._ready.pop(_place(span, senders), None)) is not None:
            return Masks(ready=ready)
        sign = 1 if senders is None else -1
        if span.positions is None or span.covered is None:
            terms = dense_terms(senders or 1 << self.client, span.masking)[::sign]
            return fitted(self._keyed(span, *terms), self.bits, span.length)
        plus, minus = sparse_terms(span.positions, span.masking)[::sign]
        numbers, nowhere = sorted({*plus, *minus}), np.zeros_like(span.covered.words)
        sets = np.concatenate([side[j].words if j in side else nowhere for j in numbers for side in (plus, minus)])
        sets = sets.reshape(len(numbers), 2, -1)
        ready = np.empty(span.length, self._lane)
        aes_loops(ready).mask_at(self._keyed(span, numbers, ()), sets, span.covered.words, ready)
        return Masks(ready=ready)

    def _keyed(self, span: Span, plus: Collection[int], minus: Collection[int]) -> Masks:
        """F(i, j), for round i and these masks j. The pieces of an upload share their keys."""
        name, (last, keys) = (span.stream, span.round_index, *plus, *minus), self._last_keys
        if name != last:
            keys = b"".join([self._secret.derive("mask", span.stream, span.round_index, number) for number in name[2:]])
            self._last_keys = name, keys
        return Masks(keys, len(plus), span.start)


def _place(span: Span, senders: int | None) -> tuple[int, int, int, int, int, int | None]:
    return span.round_index, span.stream, span.start, span.length, span.masking, senders
