"""FV, on TenSEAL or Pyfhel."""

import ctypes
import functools
import importlib.util
import math
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from Crypto.Util.number import isPrime

from federatedml.checks import choice, library
from federatedml.errors import ConfigError, FormatError
from federatedml.kernel import Array
from federatedml.secureprotol.schemes._batched import Adder, Parameters, SealedBatches
from federatedml.secureprotol.schemes._lattice import (
    PAPER_RING,
    SIGMAS,
    LatticeScheme,
    TenSealRing,
    choose_ring,
    item_sizes,
    read_ring,
    tenseal,
    wants_paper,
)

_PAPER_PLAIN_MODULUS = 1964769281
_MAX_PLAIN_BITS = 58


def _pyfhel() -> ModuleType:
    """Its modules and their shared library each hold a copy of SEAL, with a memory pool that is freed at exit.

    If a module loads the library, both take the module's pool and free it twice, which can abort the process with
    "corrupted double-linked list". So the library is loaded first, and keeps its own.
    """
    if "Pyfhel" not in sys.modules and (found := importlib.util.find_spec("Pyfhel")) and found.origin:
        for shared in Path(found.origin).parent.glob("libAfhel.so"):
            ctypes.CDLL(str(shared))
    return library("Pyfhel", "backend: pyfhel", "make pyfhel")


class _PyfhelRing(Adder):
    """Pyfhel encrypts under a public key only, so that key travels with the secret one."""

    def __init__(self, parameters: Parameters, secret: bytes | None = None) -> None:
        self.slots, self.sizes, self._plain = parameters["slots"], item_sizes(parameters), parameters["plain"]
        self.he = _pyfhel().Pyfhel()
        status = self.he.contextGen("bfv", n=parameters["degree"], t=self._plain, qi_sizes=parameters["primes"])
        if "success" not in status:
            raise FormatError("the ring parameters are not valid")
        if secret is not None:
            split = 4 + int.from_bytes(secret[:4], "little")
            self.he.from_bytes_public_key(secret[4:split])
            self.he.from_bytes_secret_key(secret[split:])

    @classmethod
    def new_secret(cls, parameters: Parameters) -> bytes:
        he = cls(parameters).he
        he.keyGen()
        public: bytes = he.to_bytes_public_key("none")
        return len(public).to_bytes(4, "little") + public + bytes(he.to_bytes_secret_key("none"))

    def load(self, data: bytes) -> Any:
        item = _pyfhel().PyCtxt(pyfhel=self.he)
        item.from_bytes(data, "bfv")
        if item.size() != 2:
            raise FormatError("the ciphertext is damaged: an item has a wrong shape")
        return item

    def dump(self, item: Any) -> bytes:
        return bytes(item.to_bytes("none"))

    def add(self, left: Any, right: Any) -> Any:
        return self.he.add(left, right, in_new_ctxt=True)

    def encrypt(self, batch: Array) -> bytes:
        return self.dump(self.he.encryptInt(batch))

    def decrypt(self, item: Any) -> Array:
        return np.asarray(self.he.decryptInt(item)[: self.slots] % self._plain)


_BACKENDS: dict[str, Any] = {"tenseal": TenSealRing, "pyfhel": _PyfhelRing}


def _adder(encoded: bytes) -> Adder:
    parameters = read_ring(encoded)
    if not 2 < parameters["plain"] < 2**60:
        raise FormatError("the ring parameters are out of range")
    adder: Adder = _BACKENDS[parameters["backend"]](parameters)
    return adder


class _SealedFV(SealedBatches, scheme_id=3):
    adder = functools.lru_cache(8)(_adder)


class FV(LatticeScheme):
    """It takes the smallest secure parameters that decrypt a sum of `clients` vectors, or the paper's."""

    sealed_class = _SealedFV
    options = ("batch", "backend", "preset", "ring_degree")

    def __init__(
        self,
        client: int,
        modulus_bits: int,
        clients: int,
        *,
        batch: bool = True,
        backend: str = "tenseal",
        preset: str = "smallest",
        ring_degree: int | None = None,
    ) -> None:
        super().__init__(client, modulus_bits, clients)
        self._backend = _BACKENDS[choice("backend", backend, _BACKENDS)]
        paper = wants_paper(preset, ring_degree)
        what = f"FV with {clients} clients and a {modulus_bits}-bit modulus"
        room = _PAPER_PLAIN_MODULUS if paper else 2**_MAX_PLAIN_BITS
        if self._slot_range > room:
            raise ConfigError(f"{what} could overflow a plain modulus of {room.bit_length()} bits: lower bits")
        if paper:
            ring = {**PAPER_RING, "plain": _PAPER_PLAIN_MODULUS}
        else:
            ring = choose_ring(self._needed_bits, ring_degree, what)
            ring["plain"] = self._plain_modulus(ring["degree"])
        self._adopt({**ring, "backend": backend}, ring["degree"], batch)
        if backend == "pyfhel":
            _pyfhel()
            self.value_bytes = (16 * ring["degree"] * (len(ring["primes"]) - 1) + 128) / self.batch  # uncompressed
        else:
            tenseal()

    def _plain_modulus(self, degree: int) -> int:
        """The first prime that holds a sum and allows batching, clear of the spare prime's size."""
        candidate = -(-max(self._slot_range, 2**17) // (2 * degree)) * 2 * degree + 1
        while not isPrime(candidate):
            candidate += 2 * degree
        return candidate

    def _needed_bits(self, degree: int) -> int:
        """Decryption is right while noise * 2 * plain modulus < ciphertext modulus.

        Pyfhel's fresh noise is the larger: it comes from rounding away the spare prime.
        """
        noise = SIGMAS * math.sqrt(self._clients * (degree / 18 + 11)) + self._clients
        return math.ceil(math.log2(2 * noise * self._plain_modulus(degree))) + 1
