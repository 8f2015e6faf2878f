"""Experiments on the ciphers alone, through their public interface."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from federatedml.bench.timing import Stopwatch
from federatedml.encoding import modulus_bits
from federatedml.framework.job import Settings, new_scheme
from federatedml.secureprotol import Ciphertext, Encrypt, FlasheEncrypt
from federatedml.secureprotol.schemes import dense_terms
from federatedml.secureprotol.span import Masking, bitmap

DROPOUT_RATES = [tenths / 10 for tenths in range(10)]


def cipher_costs(
    scheme: str, args: Mapping[str, Any], length: int, sample: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, Any]:
    """For 16-bit values and ten clients: bytes, and seconds to encrypt, to decrypt and to add ten."""
    cipher, sample = Encrypt(new_scheme(Settings.parse(scheme, args), 0, 10), Masking.DOUBLE), min(sample, length)
    cipher.generate_key()
    cipher.decrypt(cipher.encrypt([1], 0))  # libraries set themselves up on first use
    values, watch = np.random.default_rng(0).integers(0, 2**16, sample), Stopwatch(clock)
    with watch("encrypt"):
        wire = cipher.encrypt(values, 1).to_bytes()
    uploads = [_as_from(Ciphertext.from_bytes(wire), [client]) for client in range(10)]
    with watch("add"):
        sum(uploads[1:], uploads[0])
    with watch("decrypt"):
        cipher.decrypt(Ciphertext.from_bytes(wire))
    costs = {name: cost * length / sample for name, cost in {"bytes": len(wire), **watch.seconds}.items()}
    return {**costs, "how": "measured" if sample == length else f"extrapolated from {sample:,} values"}


def dropout_costs(clients: int, length: int, draws: int) -> dict[str, dict[str, list[float]]]:
    """At each dropout rate: a survivor's seconds to encrypt and decrypt, and the masks it made for each value."""
    rng, values = np.random.default_rng(clients), np.zeros(length, np.int32)
    costs: dict[str, dict[str, list[float]]] = {name: {"seconds": [], "masks": []} for name in ("double", "single")}
    for rate in DROPOUT_RATES:
        subsets = [rng.choice(clients, clients - round(rate * clients), replace=False).tolist() for _ in range(draws)]
        for name, cost in costs.items():
            masking, watch = Masking[name.upper()], Stopwatch()
            cipher = FlasheEncrypt(0, modulus_bits(16, clients), masking=name)
            cipher.generate_key()
            for index, survivors in enumerate(subsets):
                with watch("both"):
                    cipher.decrypt(_as_from(cipher.encrypt(values, index), survivors))
            cost["seconds"].append(watch.seconds["both"] / draws)
            terms = [dense_terms(1, masking) + dense_terms(bitmap(survivors), masking) for survivors in subsets]
            cost["masks"].append(sum(len(numbers) for each in terms for numbers in each) / draws)
    return costs


def crossover(double: list[float], single: list[float]) -> float | None:
    """The dropout rate, interpolated, at which single masking first becomes the cheaper."""
    leads = np.subtract(single, double)
    for index in range(1, len(leads)):
        if leads[index] < 0 <= leads[index - 1]:
            return float(
                np.interp(0, [leads[index], leads[index - 1]], [DROPOUT_RATES[index], DROPOUT_RATES[index - 1]])
            )
    return None


def _as_from(ciphertext: Ciphertext, clients: Iterable[int]) -> Ciphertext:
    """The same bytes in other clients' names. Adding and decrypting them takes as long as a true sum would."""
    sealed = ciphertext._sealed  # noqa: SLF001 - forging a header is nothing that users should be offered
    return Ciphertext(type(sealed)(sealed.header._replace(senders=bitmap(clients)), sealed.body))
