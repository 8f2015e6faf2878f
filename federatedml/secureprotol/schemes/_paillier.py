"""Paillier on `phe`'s raw operations. Its float encoding would leave exponents in the clear."""

import functools
import json
import math
import secrets
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from federatedml.checks import flag, library, whole
from federatedml.errors import ConfigError, DataError, FormatError, KeyMismatchError
from federatedml.kernel import Array
from federatedml.secureprotol.schemes._batched import (
    Adder,
    BatchedScheme,
    SealedBatches,
    encode_parameters,
    library_errors,
)
from federatedml.threads import cores, ordered_map

_MIN_KEY_BITS, _MAX_KEY_BITS = 2048, 8192


def _library(name: str) -> ModuleType:
    return library(name, "the paillier scheme", "pip install phe gmpy2")


class _PaillierAdder(Adder):
    def __init__(self, encoded: bytes) -> None:
        parameters = json.loads(encoded)
        self.n = int(parameters["n"], 16)
        self.slots, self.radix = parameters["slots"], parameters["radix"]
        key_bits = self.n.bit_length()
        if not (_MIN_KEY_BITS <= key_bits <= _MAX_KEY_BITS and type(self.slots) is int and 0 < self.slots < key_bits):
            raise FormatError("the Paillier parameters are out of range")
        self._size = (key_bits + 3) // 4
        self.sizes = range(self._size, self._size + 1)
        self._mpz = _library("gmpy2").mpz
        self.square = self._mpz(self.n) ** 2

    def load(self, data: bytes) -> Any:
        item = self._mpz(int.from_bytes(data, "little"))
        if not 0 < item < self.square:
            raise FormatError("the ciphertext is damaged: an item is no Paillier ciphertext")
        return item

    def dump(self, item: Any) -> bytes:
        return int(item).to_bytes(self._size, "little")

    def add(self, left: Any, right: Any) -> Any:
        return left * right % self.square


class _SealedPaillier(SealedBatches, scheme_id=2):
    adder = functools.lru_cache(8)(_PaillierAdder)


class Paillier(BatchedScheme):
    """With `batch`, as many values as fit share a ciphertext, as the digits of one large number."""

    sealed_class = _SealedPaillier
    options = ("batch", "key_bits")

    def __init__(
        self, client: int, modulus_bits: int, clients: int, *, batch: bool = True, key_bits: int = 2048
    ) -> None:
        super().__init__(client, modulus_bits, clients)
        self._key_bits = whole("key_bits", key_bits, _MIN_KEY_BITS, _MAX_KEY_BITS)
        if self._key_bits % 16:
            raise ConfigError(f"key_bits takes a multiple of 16, not {key_bits}")
        if flag("batch", batch):
            while self._slot_range ** (self.batch + 1) <= 1 << (self._key_bits - 1):
                self.batch += 1
        self.value_bytes = (self._key_bits // 4 + 4) / self.batch
        self._phe, self._gmpy2 = _library("phe"), _library("gmpy2")
        self._public: Any = None
        self._private: Any = None

    def new_secret(self) -> bytes:
        while True:
            public, private = self._phe.generate_paillier_keypair(n_length=self._key_bits)
            if math.gcd(public.n, (private.p - 1) * (private.q - 1)) == 1:
                return b"".join(
                    int(factor).to_bytes(self._key_bits // 16, "little") for factor in (private.p, private.q)
                )

    def use_secret(self, secret: bytes) -> bytes:
        half = len(secret) // 2
        p, q = int.from_bytes(secret[:half], "little"), int.from_bytes(secret[half:], "little")
        if len(secret) != self._key_bits // 8 or (p * q).bit_length() != self._key_bits:
            raise KeyMismatchError(f"this cipher has key_bits={self._key_bits}, and the key has another size")
        with library_errors("the privacy key"):
            public = self._phe.PaillierPublicKey(p * q)
            self._public, self._private = public, self._phe.PaillierPrivateKey(public, p, q)
        return encode_parameters({"n": f"{p * q:x}", "slots": self.batch, "radix": self._slot_range})

    def use_parameters(self, parameters: bytes) -> None:
        with library_errors("the public key"):
            adder = _PaillierAdder(parameters)
        if (adder.slots, adder.radix, adder.n.bit_length()) != (self.batch, self._slot_range, self._key_bits):
            raise KeyMismatchError("the public key was made with other modulus_bits, clients, batch or key_bits")
        self._public, self._private = self._phe.PaillierPublicKey(adder.n), None

    def encrypt_batches(self, batches: Array) -> list[Any]:
        if self._public is None:
            raise KeyMismatchError("there is no key: call generate_key, set_privacy_key or set_public_key first")
        numbers = np.zeros(len(batches), object)
        for digits in batches.astype(object).T[::-1]:
            numbers = numbers * self._slot_range + digits
        encrypt = self._public.raw_encrypt if self._private is None else self._encrypter_with_factors()
        return [self._gmpy2.mpz(item) for item in self._on_all_cores(encrypt, numbers.tolist())]

    def decrypt_batches(self, items: list[Any]) -> Array:
        numbers = np.array(self._on_all_cores(self._private.raw_decrypt, list(map(int, items))), object)
        sums = np.empty((len(items), self.batch), np.uint64)
        for slot in range(self.batch):
            sums[:, slot] = numbers % self._slot_range % 2**64
            numbers //= self._slot_range
        if numbers.any():
            raise DataError("a sum is out of range")
        return sums

    def _encrypter_with_factors(self) -> Callable[[int], Any]:
        """Draws r**n modulo p**2 and q**2, which is over three times as fast as modulo n**2.

        Modulo p**2 the n-th powers are exactly the p-th powers, so ciphertexts keep their distribution.
        """
        key, powmod = self._private, self._gmpy2.powmod
        n, square = self._gmpy2.mpz(self._public.n), self._gmpy2.mpz(self._public.nsquare)
        inverse = self._gmpy2.invert(key.psquare, key.qsquare)

        def encrypt(number: int) -> Any:
            by_p = powmod(1 + secrets.randbelow(key.p - 1), key.p, key.psquare)
            by_q = powmod(1 + secrets.randbelow(key.q - 1), key.q, key.qsquare)
            return (1 + number * n) * (by_p + (by_q - by_p) * inverse % key.qsquare * key.psquare) % square

        return encrypt

    def _on_all_cores(self, work: Callable[[int], Any], numbers: list[int]) -> list[Any]:
        def run(first: int) -> list[Any]:
            with self._gmpy2.context(allow_release_gil=True):
                return [work(number) for number in numbers[first : first + 8]]

        return [item for group in ordered_map(run, range(0, len(numbers), 8), cores()) for item in group]
