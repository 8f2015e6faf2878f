"""The control scheme: the same messages, with nothing hidden."""

import numpy as np

from federatedml.kernel._reference import Array, signed_lane
from federatedml.secureprotol.schemes._scheme import Encrypt
from federatedml.secureprotol.schemes._sealed import Buffer, Ciphertext, Header, expect_size
from federatedml.secureprotol.span import Span, Stream


def _element(stream: int, bits: int) -> np.dtype[np.generic]:
    """Updates are float32. The side statistics are integers, as in every scheme."""
    return np.dtype("<f4") if stream == Stream.UPDATE else signed_lane(bits)


class _Cleartext(Ciphertext, scheme_id=0):
    @classmethod
    def _load(cls, header: Header, data: memoryview) -> Array:
        element = _element(header.stream, header.modulus_bits)
        expect_size(data, header.length * element.itemsize)
        return np.frombuffer(data, element)

    def _dump(self) -> list[Buffer]:
        return [self._body.view(np.uint8).data]

    def _add(self, body: Array) -> Array:
        return np.asarray(self._body + body)

    def _widen(self, places: Array, length: int) -> Array:
        values = np.zeros(length, self._body.dtype)
        values[places] = self._body
        return values


class NoEncrypt(Encrypt):
    _ciphertext = _Cleartext
    _encrypts = False
    _value_bytes = 4

    def _new_secret(self) -> bytes:
        return b""

    def _use_secret(self, secret: bytes) -> bytes:
        return b""

    def _encrypt_body(self, values: Array, span: Span) -> Array:
        return np.ascontiguousarray(values, _element(span.stream, self._bits))

    def _decrypt_body(self, body: Array, span: Span, senders: int) -> Array:
        return body
