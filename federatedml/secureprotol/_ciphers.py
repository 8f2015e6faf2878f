"""Each scheme as users call it."""

from federatedml.checks import choice
from federatedml.secureprotol._encrypt import Encrypt
from federatedml.secureprotol.schemes import CKKS, FV, Flashe, Paillier
from federatedml.secureprotol.span import Masking


class FlasheEncrypt(Encrypt):
    """Hides a vector under AES-256 masks that add up. A ciphertext is as small as its plaintext.

    Every client needs a number of its own, and may encrypt once a round. A second encryption
    raises `MaskReuseError`. That guard lives in this process's memory: never use a key again
    after a restart. With `masking="double"`, decrypting a sum of neighbours takes two masks;
    with `"single"`, encrypting takes one and decrypting takes one for each participant.
    """

    def __init__(self, client: int = 0, modulus_bits: int = 32, *, masking: str = "double") -> None:
        chosen = Masking[choice("masking", masking, ("double", "single")).upper()]
        super().__init__(Flashe(client, modulus_bits), chosen)


class PaillierEncrypt(Encrypt):
    """Paillier, on all cores. Sums of up to `clients` vectors are exact."""

    def __init__(
        self, client: int = 0, modulus_bits: int = 20, clients: int = 10, *, batch: bool = True, key_bits: int = 2048
    ) -> None:
        super().__init__(Paillier(client, modulus_bits, clients, batch=batch, key_bits=key_bits))


class FVEncrypt(Encrypt):
    """FV (also called BFV). Sums of up to `clients` vectors are exact.

    By default it takes the smallest parameters that keep 128-bit security and decrypt such a sum.
    `preset="paper"` takes the paper's. Parameters that could give a wrong sum are refused.
    """

    def __init__(
        self, client: int = 0, modulus_bits: int = 20, clients: int = 10, *,
        batch: bool = True, backend: str = "tenseal", preset: str = "smallest", ring_degree: int | None = None,
    ) -> None:  # fmt: skip
        scheme = FV(client, modulus_bits, clients, batch=batch, backend=backend, preset=preset, ring_degree=ring_degree)
        super().__init__(scheme)


class CKKSEncrypt(Encrypt):
    """CKKS on integers, at a scale that keeps its noise under a half. Rounding makes sums exact.

    So all clients get one result, and the noise, from which the key can be worked out, is never
    returned. The arguments are those of `FVEncrypt`, less `backend`.
    """

    def __init__(
        self, client: int = 0, modulus_bits: int = 20, clients: int = 10, *,
        batch: bool = True, preset: str = "smallest", ring_degree: int | None = None,
    ) -> None:  # fmt: skip
        super().__init__(CKKS(client, modulus_bits, clients, batch=batch, preset=preset, ring_degree=ring_degree))
