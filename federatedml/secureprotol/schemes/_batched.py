"""What Paillier, FV and CKKS share: a vector is a list of library ciphertexts, a batch in each.

A slot has room for the whole sum of `clients` residues, which is reduced after decryption. So
these schemes add modulo 2**modulus_bits exactly as FLASHE does. Values go in shifted up by half
the modulus: were negative ones to wrap instead, the slot's top bits would count them.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from federatedml.buffers import Buffer
from federatedml.checks import whole
from federatedml.errors import ConfigError, DataError, FlasheError, FormatError
from federatedml.kernel import Array, signed_lane
from federatedml.secureprotol.schemes._scheme import Scheme
from federatedml.secureprotol.schemes._sealed import Header, Sealed
from federatedml.secureprotol.span import MAX_CLIENTS, Span

Parameters = dict[str, Any]


class Adder(ABC):
    """Loads, adds and saves a library's ciphertexts, from public parameters alone."""

    slots: int
    sizes: range  # of an item, in bytes

    @abstractmethod
    def load(self, data: bytes) -> Any: ...

    @abstractmethod
    def dump(self, item: Any) -> bytes: ...

    def add(self, left: Any, right: Any) -> Any:
        return left + right


@contextmanager
def library_errors(what: str) -> Iterator[None]:
    """Libraries raise all kinds of errors on bad bytes. Callers get one of ours."""
    try:
        yield
    except FlasheError:
        raise
    except Exception as error:
        raise FormatError(
            f"{what} is damaged, or is from another release of its library ({type(error).__name__})"
        ) from None


def encode_parameters(parameters: Parameters) -> bytes:
    return json.dumps(parameters, sort_keys=True, separators=(",", ":")).encode()


class SealedBatches(Sealed):
    """Its body is a list of items. In a widened sparse upload, None stands for zero."""

    adder: ClassVar[Callable[[bytes], Adder]]

    @classmethod
    def load_body(cls, header: Header, data: memoryview) -> list[Any]:
        with library_errors("the ciphertext"):
            adder = cls.adder(header.parameters)
            items = []
            for _ in range(-(-header.length // adder.slots)):
                size = int.from_bytes(data[:4], "little")
                if size not in adder.sizes or size > len(data) - 4:
                    raise FormatError("the ciphertext is damaged: an item has a wrong size")
                items.append(adder.load(bytes(data[4 : 4 + size])))
                data = data[4 + size :]
        if len(data):
            raise FormatError("the ciphertext is damaged: it is longer than its header says")
        return items

    def dump_body(self) -> list[Buffer]:
        items = map(type(self).adder(self.header.parameters).dump, self.body)
        return [part for item in items for part in (len(item).to_bytes(4, "little"), item)]

    def add_body(self, body: list[Any]) -> list[Any]:
        adder = type(self).adder(self.header.parameters)

        def add(left: Any, right: Any) -> Any:
            if left is None or right is None:
                return right if left is None else left
            return adder.add(left, right)

        with library_errors("a ciphertext"):
            return list(map(add, self.body, body))

    def widen_body(self, places: Array, length: int) -> list[Any]:
        items = dict(zip(places.tolist(), self.body, strict=True))
        return [items.get(place) for place in range(length)]


class BatchedScheme(Scheme):
    sealed_class: ClassVar[type[SealedBatches]]
    may_wrap = True  # a job's sums never do, so there a slot's top bits must be untouched too

    def __init__(self, client: int, modulus_bits: int, clients: int) -> None:
        super().__init__(client, modulus_bits)
        self._clients = whole("clients", clients, 2, MAX_CLIENTS)
        if self.client >= self._clients:
            raise ConfigError(
                f"sums have room for {clients} clients, counted from 0: raise clients for client {client}"
            )
        self._slot_range = self._clients * ((1 << self.bits) - 1) + 1

    @classmethod
    def for_job(cls, client: int, clients: int, modulus_bits: int, options: Mapping[str, Any]) -> Scheme:
        cipher = cls(client, modulus_bits, clients=clients, **options)
        cipher.may_wrap = False
        return cipher

    def encrypt_body(self, values: Array, span: Span) -> list[Any]:
        residues = np.zeros(-(-len(values) // self.batch) * self.batch, np.uint64)
        residues[: len(values)] = values
        residues += np.uint64(1 << (self.bits - 1))
        residues &= np.uint64((1 << self.bits) - 1)
        return self.encrypt_batches(residues.reshape(-1, self.batch))

    def decrypt_body(self, body: list[Any], span: Span, senders: int) -> Array:
        with library_errors("the ciphertext"):
            sums, padding = np.split(self.decrypt_batches(body).reshape(-1), [span.length])
        shifts = span.sender_counts(senders).astype(np.uint64) << np.uint64(self.bits - 1)
        centred, spare = (sums.view(np.uint64) - shifts).view(np.int64), 64 - self.bits
        residues = (centred << spare) >> spare
        # Whatever went unchecked would let the arbiter compare values, by adding their difference there.
        is_padded = (padding.view(np.uint64) == np.uint64(senders.bit_count()) << np.uint64(self.bits - 1)).all()
        if not self.may_wrap and not (is_padded and (residues == centred).all()):
            raise DataError("a sum is out of range")
        return residues.astype(signed_lane(self.bits))

    @abstractmethod
    def encrypt_batches(self, batches: Array) -> list[Any]:
        """One item for each row of uint64 values."""

    @abstractmethod
    def decrypt_batches(self, items: list[Any]) -> Array:
        """One row for each item, of the slots' sums as 64-bit integers."""
