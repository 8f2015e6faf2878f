"""CKKS on TenSEAL."""

import functools
import math

from federatedml.errors import ConfigError, FormatError
from federatedml.secureprotol.schemes._batched import Adder, SealedBatches
from federatedml.secureprotol.schemes._lattice import (
    PAPER_RING,
    SIGMAS,
    LatticeScheme,
    TenSealRing,
    choose_ring,
    read_ring,
    tenseal,
    wants_paper,
)

_PAPER_SCALE_BITS = 40
_MAX_SUM_BITS = 44  # SEAL encodes in doubles; past this their rounding could reach a half


def _adder(encoded: bytes) -> Adder:
    parameters = read_ring(encoded)
    if "plain" in parameters or not 0 < parameters["scale_bits"] <= 60:
        raise FormatError("the ring parameters are out of range")
    return TenSealRing(parameters)


class _SealedCKKS(SealedBatches, scheme_id=4):
    adder = functools.lru_cache(8)(_adder)


class CKKS(LatticeScheme):
    """CKKS on integers, at a scale that keeps its noise under a half, so that rounding makes sums exact."""

    sealed_class = _SealedCKKS
    options = ("batch", "preset", "ring_degree")

    def __init__(
        self,
        client: int,
        modulus_bits: int,
        clients: int,
        *,
        batch: bool = True,
        preset: str = "smallest",
        ring_degree: int | None = None,
    ) -> None:
        super().__init__(client, modulus_bits, clients)
        what = f"CKKS with {clients} clients and a {modulus_bits}-bit modulus"
        if self._slot_range > 2**_MAX_SUM_BITS:
            raise ConfigError(f"{what} could overflow the {_MAX_SUM_BITS} bits that it keeps exact: lower bits")
        if wants_paper(preset, ring_degree):
            ring = {**PAPER_RING, "scale_bits": _PAPER_SCALE_BITS}
        else:
            ring = choose_ring(self._needed_bits, ring_degree, what)
            ring["scale_bits"] = self._scale_bits(ring["degree"])
        self._adopt(ring, ring["degree"] // 2, batch)
        tenseal()

    def _scale_bits(self, degree: int) -> int:
        """A slot's noise is the real part of a sum of `degree` errors of deviation 3.3 from each client."""
        return math.ceil(math.log2(2 * SIGMAS * 3.3 * math.sqrt(self._clients * degree / 2)))

    def _needed_bits(self, degree: int) -> int:
        return self._slot_range.bit_length() + self._scale_bits(degree) + 2
