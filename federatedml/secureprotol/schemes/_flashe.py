"""FLASHE (paper, section 3.3): c = m + F(i, j) - F(i, j + 1), modulo 2**modulus_bits."""

import secrets
import threading
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from federatedml.errors import FormatError, MaskReuseError
from federatedml.kernel import (
    ROW,
    Array,
    RowSums,
    Source,
    Target,
    lane,
    loops_for,
    pack,
    packed_size,
    signed_lane,
    unpack,
)
from federatedml.secureprotol.prf import KEY_BYTES, Keystream, derive, summed_blocks
from federatedml.secureprotol.schemes._masks import dense_terms, sparse_terms
from federatedml.secureprotol.schemes._scheme import Scheme
from federatedml.secureprotol.schemes._sealed import Buffer, Header, Sealed, expect_size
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
        bits, total = self.header.modulus_bits, np.empty_like(body)
        loops_for(bits).add_packed(self.body, body, bits, len(self), total)
        return total

    def widen_body(self, places: Array, length: int) -> Array:
        bits = self.header.modulus_bits
        values = np.zeros(length, signed_lane(bits))
        values[places] = unpack(self.body, bits, len(self))
        return pack(values, bits)

    def masked(self, plus: Sequence[Keystream], minus: Sequence[Keystream]) -> Sealed:
        bits, body = self.header.modulus_bits, np.empty_like(self.body)
        values = unpack(self.body, bits, len(self)).view(lane(bits))
        for at, added, subtracted in summed_blocks(plus, minus, self.header.start, len(self), lane(bits)):
            loops_for(bits).mask_and_pack(values[at : at + len(added)], added, subtracted, bits, len(self), at, body)
        return type(self)(self.header, body)


class Flashe(Scheme):
    """Sealing a coordinate twice in one stream and round raises `MaskReuseError`."""

    sealed_class = _SealedFlashe
    has_masks = True

    def __init__(self, client: int, modulus_bits: int) -> None:
        super().__init__(client, modulus_bits)
        self.value_bytes = self.bits / 8
        self._lane = lane(self.bits)
        self._secret = b""
        self._keystreams: dict[tuple[int, int, int], Keystream] = {}
        self._ready: dict[tuple[int, int, int, int, int, int | None], Array] = {}

    def new_secret(self) -> bytes:
        return secrets.token_bytes(KEY_BYTES)

    def use_secret(self, secret: bytes) -> bytes:
        if len(secret) != KEY_BYTES:
            raise FormatError(f"a FLASHE key has {KEY_BYTES} bytes")
        self._secret, self._keystreams, self._ready = secret, {}, {}
        return b""

    def encrypt_body(self, values: Array, span: Span) -> Array:
        packed, lanes, loops = self._spend(span), values.view(self._lane), loops_for(self.bits)
        for at, plus, minus in self._mask_blocks(span, None):
            loops.mask_and_pack(lanes[at : at + len(plus)], plus, minus, self.bits, len(values), at, packed)
        return packed

    def decrypt_body(self, body: Array, span: Span, senders: int) -> Array:
        values, loops = np.empty(span.length, signed_lane(self.bits)), loops_for(self.bits)
        for at, plus, minus in self._mask_blocks(span, senders):
            loops.unpack_and_mask(body, minus, plus, self.bits, len(values), at, values[at : at + len(plus)])
        return values

    def encrypt_floats(self, source: Source, span: Span, rows: RowSums) -> Array:
        packed, loops = self._spend(span), loops_for(self.bits, source.values)
        for at, plus, minus in self._mask_blocks(span, None):
            loops.seal_floats(*source, *rows, plus, minus, self.bits, at, packed)
        return packed

    def open_into(self, target: Target, ciphertext: Sealed, span: Span, rows: RowSums) -> None:
        ends, steps, out = target
        loops = loops_for(self.bits, out)
        for at, plus, minus in self._mask_blocks(span, self._senders_of(ciphertext, span)):
            loops.open_floats(ciphertext.body, ends, steps, *rows, minus, plus, self.bits, at, out)

    def precompute(self, span: Span, senders: int | None, budget: int) -> None:
        held = sum(mask.nbytes for mask in list(self._ready.values()))
        if _place(span, senders) in self._ready or held + span.length * self._lane.itemsize > budget:
            return
        mask = np.empty(span.length, self._lane)
        for at, plus, minus in self._mask_blocks(span, senders):
            np.subtract(plus, 0 if minus is None else minus, out=mask[at : at + len(plus)])
        self._ready[_place(span, senders)] = mask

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
        return np.empty(packed_size(span.length, self.bits), np.uint8)

    def _mask_blocks(self, span: Span, senders: int | None) -> Iterator[tuple[int, Array, Array | None]]:
        """The mask on a sum of `senders`, or on our own upload: offset, part added, part subtracted."""
        if (ready := self._ready.pop(_place(span, senders), None)) is not None:
            return iter([(0, ready, None)])
        if span.positions is not None:
            return iter([(0, self._sparse_mask(span, span.positions), None)])
        added, subtracted = dense_terms(1 << self.client if senders is None else senders, span.masking)
        plus = [self._keystream(span, number) for number in added]
        minus = [self._keystream(span, number) for number in subtracted]
        return summed_blocks(plus, minus, span.start, span.width, self._lane)

    def _sparse_mask(self, span: Span, positions: Mapping[int, Array]) -> Array:
        mask = np.zeros(span.width, self._lane)
        for number, sign, where in sparse_terms(positions, span.width, span.masking):
            term = self._keystream(span, number).at(where + span.start, self._lane)
            np.add.at(mask, where, term if sign > 0 else -term)
        return mask[span.covered]

    def _keystream(self, span: Span, number: int) -> Keystream:
        """F(i, j) for round i and mask j. The pieces of a large vector share it."""
        name = span.stream, span.round_index, number
        if (keystream := self._keystreams.get(name)) is None:
            key = derive(self._secret, "mask", span.stream, span.round_index, number)
            if len(self._keystreams) >= 4096:
                self._keystreams.clear()
            keystream = self._keystreams[name] = Keystream(key)
        return keystream


def _place(span: Span, senders: int | None) -> tuple[int, int, int, int, int, int | None]:
    return span.round_index, span.stream, span.start, span.length, span.masking, senders
