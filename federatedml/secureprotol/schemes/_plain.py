"""The control scheme: the same messages, with nothing hidden."""

import numpy as np

from federatedml.buffers import Buffer, roomy
from federatedml.kernel import Array, signed_lane
from federatedml.secureprotol.schemes._scheme import Scheme
from federatedml.secureprotol.schemes._sealed import Header, Sealed, expect_size
from federatedml.secureprotol.span import Span, Stream, purpose


def _element(stream: int, bits: int) -> np.dtype[np.generic]:
    """Updates are float32. The side statistics are integers, as in every scheme."""
    return np.dtype("<f4") if purpose(stream) == Stream.UPDATE else signed_lane(bits)


class _Cleartext(Sealed, scheme_id=0):
    @classmethod
    def load_body(cls, header: Header, data: memoryview) -> Array:
        element = _element(header.stream, header.modulus_bits)
        expect_size(data, header.length * element.itemsize)
        return np.frombuffer(data, element)

    def dump_body(self) -> list[Buffer]:
        return [self.body.view(np.uint8).data]

    def add_body(self, body: Array) -> Array:
        return np.asarray(np.add(self.body, body, out=roomy(body.nbytes).view(body.dtype)))

    def widen_body(self, places: Array, length: int) -> Array:
        values = np.zeros(length, self.body.dtype)
        values[places] = self.body
        return values


class Plain(Scheme):
    sealed_class = _Cleartext
    encrypts = False
    value_bytes = 4

    def new_secret(self) -> bytes:
        return b""

    def use_secret(self, secret: bytes) -> bytes:
        return b""

    def encrypt_body(self, values: Array, span: Span) -> Array:
        return np.ascontiguousarray(values, _element(span.stream, self.bits))

    def decrypt_body(self, body: Array, span: Span, senders: int) -> Array:
        return body
