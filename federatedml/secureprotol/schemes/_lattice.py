"""What FV and CKKS share: the choice of a ring, and SEAL through TenSEAL."""

import json
import math
import re
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from federatedml.checks import choice, flag, library
from federatedml.errors import ConfigError, FormatError, KeyMismatchError
from federatedml.kernel import Array
from federatedml.secureprotol.schemes._batched import (
    Adder,
    BatchedScheme,
    Parameters,
    encode_parameters,
    library_errors,
)

# For each ring degree: the most bits of ciphertext modulus that keep 128-bit security under the
# Homomorphic Encryption Standard, and the bits of the smallest prime that suits the ring. Both
# libraries set one prime aside for key switching, which addition never uses.
_RINGS = {2048: (54, 14), 4096: (109, 16), 8192: (218, 17), 16384: (438, 17)}
PAPER_RING: Parameters = {"degree": 8192, "primes": [43, 43, 44, 44, 44]}  # SEAL's default at that degree
_VECTOR_HEAD = re.compile(rb"\x0a(?:\x01.|\x02..|\x03...)\x12([\x80-\xff]{0,4}[\x00-\x7f])", re.DOTALL)
_SCALE_KEY = 0x19
SIGMAS = 10  # noise passes this many deviations less than once in 2**75 values


def choose_ring(needed_bits: Callable[[int], int], ring_degree: int | None, what: str) -> Parameters:
    """The smallest secure ring whose modulus has `needed_bits(degree)` bits."""
    if ring_degree is not None and (type(ring_degree) is not int or ring_degree not in _RINGS):
        raise ConfigError(f"ring_degree takes one of {', '.join(map(str, _RINGS))}, not {ring_degree!r}")
    for degree in _RINGS if ring_degree is None else [ring_degree]:
        secure, spare = _RINGS[degree]
        needed = max(needed_bits(degree), 30)
        count = math.ceil(needed / 59)
        slack = 1 if count > 1 else 0  # a product of primes falls short of the sum of their sizes
        primes = [math.ceil(needed / count) + slack] * count + [spare]
        if sum(primes) <= secure:
            return {"degree": degree, "primes": primes}
    raise ConfigError(
        f"{what} would run out of noise budget: it needs a modulus of {sum(primes)} bits, and ring_degree "
        f"{degree} is secure up to {secure}. Raise ring_degree, leave it out, or lower bits"
    )


def read_ring(encoded: bytes) -> Parameters:
    """Parse a peer's parameters, within bounds that keep SEAL's tables small."""
    parameters: Parameters = json.loads(encoded)
    degree, primes = parameters["degree"], parameters["primes"]
    numbers = [degree, parameters["slots"], *primes]
    if not (
        all(type(number) is int and number > 0 for number in numbers)
        and degree in _RINGS
        and 2 <= len(primes) <= 8
        and sum(primes) <= _RINGS[degree][0]
        and parameters["slots"] <= degree
    ):
        raise FormatError("the ring parameters are out of range")
    return parameters


def item_sizes(parameters: Parameters) -> range:
    """A true ciphertext does not compress much. A tiny item would take far more memory than it took bytes."""
    degree, primes = parameters["degree"], parameters["primes"]
    return range(degree * sum(primes[:-1]) // 8, 16 * degree * len(primes) + 4096)


def _is_one_vector(data: bytes) -> bool:
    """Whether this protobuf has a size, one ciphertext and perhaps a scale. TenSEAL would unpack any number."""
    if (head := _VECTOR_HEAD.match(data)) is None:
        return False
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1]))
    rest = data[head.end() + length :]
    return not rest or (len(rest) == 9 and rest[0] == _SCALE_KEY)


def tenseal() -> ModuleType:
    return library("tenseal", "this scheme", "pip install tenseal==0.3.16")


class TenSealRing(Adder):
    """BFV if the parameters have a plain modulus, else CKKS. Encryption is under the secret key."""

    def __init__(self, parameters: Parameters, secret: bytes | None = None) -> None:
        ts = tenseal()
        self.slots, self.sizes = parameters["slots"], item_sizes(parameters)
        self._plain = parameters.get("plain")
        self._vector, self._vector_from = (
            (ts.bfv_vector, ts.bfv_vector_from) if self._plain else (ts.ckks_vector, ts.ckks_vector_from)
        )
        if secret is None:
            self._context = ts.context_from(self._serialize(self._fresh(parameters), False), n_threads=1)
        else:
            self._context = ts.context_from(secret, n_threads=1)

    @classmethod
    def new_secret(cls, parameters: Parameters) -> bytes:
        return cls._serialize(cls._fresh(parameters), True)

    def load(self, data: bytes) -> Any:
        if not _is_one_vector(data):
            raise FormatError("the ciphertext is damaged: an item has a wrong shape")
        item = self._vector_from(self._context, data)
        if item.size() != self.slots or [part.size() for part in item.ciphertext()] != [2]:
            raise FormatError("the ciphertext is damaged: an item has a wrong shape")
        return item

    def dump(self, item: Any) -> bytes:
        return bytes(item.serialize())

    def encrypt(self, batch: Array) -> bytes:
        return self.dump(self._vector(self._context, batch.tolist()))

    def decrypt(self, item: Any) -> Array:
        values = np.array(item.decrypt(self._context.secret_key()))
        return np.asarray(values % self._plain if self._plain else np.rint(values).clip(0, 2**62), np.int64)

    @staticmethod
    def _fresh(parameters: Parameters) -> Any:
        ts, plain = tenseal(), parameters.get("plain")
        context = ts.context(
            ts.SCHEME_TYPE.BFV if plain else ts.SCHEME_TYPE.CKKS,
            parameters["degree"],
            plain_modulus=plain,
            coeff_mod_bit_sizes=parameters["primes"],
            encryption_type=ts.ENCRYPTION_TYPE.SYMMETRIC,
            n_threads=1,
        )
        if not plain:
            context.global_scale = 2.0 ** parameters["scale_bits"]
        return context

    @staticmethod
    def _serialize(context: Any, with_secret: bool) -> bytes:
        return bytes(
            context.serialize(
                save_public_key=False, save_secret_key=with_secret, save_galois_keys=False, save_relin_keys=False
            )
        )


class LatticeScheme(BatchedScheme):
    """A subclass chooses the parameters, and calls `_adopt` with them."""

    _backend: Any = TenSealRing

    def _adopt(self, ring: Parameters, slots: int, batch: bool) -> None:
        self.batch = slots if flag("batch", batch) else 1
        self._ring = {**ring, "slots": self.batch}
        # Two polynomials, which SEAL saves with about a byte of slack for each coefficient.
        self.value_bytes = 2 * ring["degree"] * sum(bits / 8 + 1 for bits in ring["primes"][:-1]) / self.batch
        self._keyed: Any = None

    def new_secret(self) -> bytes:
        return encode_parameters(self._ring) + b"\n" + bytes(self._backend.new_secret(self._ring))

    def use_secret(self, secret: bytes) -> bytes:
        parameters, _, keys = secret.partition(b"\n")
        self.use_parameters(parameters)
        with library_errors("the privacy key"):
            self._keyed = self._backend(self._ring, keys)
        return parameters

    def use_parameters(self, parameters: bytes) -> None:
        if parameters != encode_parameters(self._ring):
            raise KeyMismatchError("the key was made for other parameters: give every client the same arguments")

    def encrypt_batches(self, batches: Array) -> list[Any]:
        self.get_privacy_key()
        # Reloading under the keyless context keeps a ciphertext object from holding on to the key.
        keyless = self.sealed_class.adder(self._parameters)
        return [keyless.load(self._keyed.encrypt(batch)) for batch in batches.view(np.int64)]

    def decrypt_batches(self, items: list[Any]) -> Array:
        return np.array([self._keyed.decrypt(item) for item in items], np.int64)


def wants_paper(preset: str, ring_degree: int | None) -> bool:
    paper = choice("preset", preset, ("smallest", "paper")) == "paper"
    if paper and ring_degree is not None:
        raise ConfigError("preset: paper fixes the ring: leave ring_degree out")
    return paper
