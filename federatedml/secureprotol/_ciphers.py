"""Each scheme as users call it."""

from federatedml.checks import choice
from federatedml.secureprotol._encrypt import Encrypt
from federatedml.secureprotol.schemes import CKKS, FV, Flashe, Paillier
from federatedml.secureprotol.span import Masking


class FlasheEncrypt(Encrypt):
    """FLASHE, which hides a vector under AES-256 masks that add up. A ciphertext is as small as its plaintext.

    A client may encrypt once in each round, and a second encryption raises `MaskReuseError`. That guard lives in this
    process's memory, so never use a key again after a restart.

    Args:
        client: This client's number, from 0 to 1023. Every client needs a number of its own.
        modulus_bits: Sums wrap at `2**modulus_bits`. It takes 2 to 64.
        masking: With `"double"`, encrypting takes two masks, and so does decrypting a sum of consecutive clients.
            With `"single"`, encrypting takes one mask, and decrypting takes one for each participant.

    Raises:
        ConfigError: An argument is out of range.

    Example:
        >>> alice, bob = FlasheEncrypt(client=0), FlasheEncrypt(client=1)
        >>> alice.generate_key()
        >>> bob.set_privacy_key(alice.get_privacy_key())
        >>> alice.decrypt(alice.encrypt([1, 2], round_index=1) + bob.encrypt([10, 20], round_index=1))
        array([11, 22])
    """

    def __init__(self, client: int = 0, modulus_bits: int = 32, *, masking: str = "double") -> None:
        chosen = Masking[choice("masking", masking, ("double", "single")).upper()]
        super().__init__(Flashe(client, modulus_bits), chosen)


class PaillierEncrypt(Encrypt):
    """Paillier's cipher, which rests on composite residuosity. It uses all cores, and its sums are exact.

    Args:
        client: This client's number, below `clients`.
        modulus_bits: Sums wrap at `2**modulus_bits`.
        clients: The most vectors that a sum may hold.
        batch: Whether to pack many values into one ciphertext. `False` takes hundreds of times the room.
        key_bits: The size of the key, from 2048 to 8192.

    Raises:
        ConfigError: An argument is out of range, or the `paillier` extra is not installed.

    Example:
        >>> alice, bob = PaillierEncrypt(client=0), PaillierEncrypt(client=1)
        >>> alice.generate_key()
        >>> bob.set_privacy_key(alice.get_privacy_key())
        >>> alice.decrypt(alice.encrypt([1, 2], round_index=1) + bob.encrypt([10, 20], round_index=1))
        array([11, 22])
    """

    def __init__(
        self, client: int = 0, modulus_bits: int = 20, clients: int = 10, *, batch: bool = True, key_bits: int = 2048
    ) -> None:
        super().__init__(Paillier(client, modulus_bits, clients, batch=batch, key_bits=key_bits))


class FVEncrypt(Encrypt):
    """The lattice cipher FV, which is also called BFV. Its sums are exact.

    Args:
        client: This client's number, below `clients`.
        modulus_bits: Sums wrap at `2**modulus_bits`.
        clients: The most vectors that a sum may hold.
        batch: Whether to pack many values into one ciphertext. `False` takes hundreds of times the room.
        backend: The library that does the work: `"tenseal"` or `"pyfhel"`.
        preset: `"smallest"` takes the smallest parameters that keep 128-bit security and decrypt such a sum.
            `"paper"` takes the paper's.
        ring_degree: 2048, 4096, 8192 or 16384, in place of the smallest that fits.

    Raises:
        ConfigError: The parameters could give a wrong sum, or the library is not installed.

    Example:
        >>> alice, bob = FVEncrypt(client=0), FVEncrypt(client=1)
        >>> alice.generate_key()
        >>> bob.set_privacy_key(alice.get_privacy_key())
        >>> alice.decrypt(alice.encrypt([1, 2], round_index=1) + bob.encrypt([10, 20], round_index=1))
        array([11, 22])
    """

    def __init__(
        self, client: int = 0, modulus_bits: int = 20, clients: int = 10, *,
        batch: bool = True, backend: str = "tenseal", preset: str = "smallest", ring_degree: int | None = None,
    ) -> None:  # fmt: skip
        scheme = FV(client, modulus_bits, clients, batch=batch, backend=backend, preset=preset, ring_degree=ring_degree)
        super().__init__(scheme)


class CKKSEncrypt(Encrypt):
    """The lattice cipher CKKS, on integers. Its noise stays under a half and is rounded away, so its sums are exact.

    All clients therefore get one result. The noise, from which the key could be worked out, is never returned.

    Args:
        client: This client's number, below `clients`.
        modulus_bits: Sums wrap at `2**modulus_bits`.
        clients: The most vectors that a sum may hold.
        batch: Whether to pack many values into one ciphertext. `False` takes hundreds of times the room.
        preset: `"smallest"` takes the smallest parameters that keep 128-bit security and decrypt such a sum.
            `"paper"` takes the paper's.
        ring_degree: 2048, 4096, 8192 or 16384, in place of the smallest that fits.

    Raises:
        ConfigError: The parameters could give a wrong sum, or the library is not installed.

    Example:
        >>> alice, bob = CKKSEncrypt(client=0), CKKSEncrypt(client=1)
        >>> alice.generate_key()
        >>> bob.set_privacy_key(alice.get_privacy_key())
        >>> alice.decrypt(alice.encrypt([1, 2], round_index=1) + bob.encrypt([10, 20], round_index=1))
        array([11, 22])
    """

    def __init__(
        self, client: int = 0, modulus_bits: int = 20, clients: int = 10, *,
        batch: bool = True, preset: str = "smallest", ring_degree: int | None = None,
    ) -> None:  # fmt: skip
        super().__init__(CKKS(client, modulus_bits, clients, batch=batch, preset=preset, ring_degree=ring_degree))
