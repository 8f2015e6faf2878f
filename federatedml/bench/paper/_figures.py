"""The paper's own figures (Jiang, Wang and Liu, arXiv:2109.00675), to set ours beside."""

from typing import NamedTuple

KB, MB, GB = 2**10, 2**20, 2**30
SCHEMES = ("plain", "flashe", "paillier", "fv", "ckks")


class Published(NamedTuple):
    title: str
    parameters: int
    rounds: int  # to convergence
    accuracy: float
    data: str
    hours: tuple[float, ...]  # to convergence, in the order of SCHEMES
    gigabytes: tuple[float, ...]
    dollars: tuple[float, ...]
    precomputation_saves: float  # seconds a round


# fmt: off
MODELS = {
    "resnet20": Published("ResNet-20", 272_474, 374, 0.720, "CIFAR-10", (1.91, 1.92, 2.60, 4.89, 6.44),
                      (0.47, 0.47, 1.00, 12.05, 20.15), (17.69, 17.79, 24.16, 49.05, 66.06), 1.2),
    "gru": Published("GRU", 655_187, 95, 0.577, "Shakespeare", (0.38, 0.39, 0.78, 2.11, 3.19),
                 (0.29, 0.29, 0.60, 7.20, 11.22), (3.58, 3.71, 7.32, 21.88, 33.15), 1.2),
    "cnn": Published("CNN", 1_206_590, 277, 0.884, "FEMNIST", (1.02, 1.07, 3.46, 10.50, 16.13),
                 (1.56, 1.56, 3.22, 38.84, 56.70), (9.85, 10.35, 32.86, 109.81, 167.59), 2.1),
}

# By the number of values, then by method: bytes, and seconds to encrypt, to decrypt and to add ten.
# None is where the paper ran out of memory. Its machine had 16 virtual cores.
HE_TABLE: dict[int, dict[str, tuple[float | None, ...]]] = {
    16_384: {
        "paillier, unbatched": (8.00 * MB, 20.02, 11.52, 5.41), "paillier": (96.51 * KB, 0.46, 0.37, 0.06),
        "fv, unbatched": (513.09 * MB, 30.18, 29.23, 6.50), "fv": (1.00 * MB, 1.15, 1.14, 0.01),
        "ckks, unbatched": (6.60 * GB, 66.74, 45.93, 187.28), "ckks": (1.65 * MB, 0.02, 0.01, 0.05),
        "flashe": (40.02 * KB, 0.17, 0.18, 0.01),
    },
    65_536: {
        "paillier, unbatched": (32.00 * MB, 79.48, 45.78, 21.66), "paillier": (386.02 * KB, 1.17, 0.78, 0.25),
        "fv, unbatched": (2.00 * GB, 122.67, 114.54, None), "fv": (4.00 * MB, 1.14, 1.15, 0.04),
        "ckks, unbatched": (None, None, None, None), "ckks": (6.60 * MB, 0.07, 0.05, 0.20),
        "flashe": (160.02 * KB, 0.18, 0.18, 0.02),
    },
    262_144: {
        "paillier, unbatched": (128.00 * MB, 317.62, 182.58, 86.58), "paillier": (1.51 * MB, 4.02, 2.44, 1.01),
        "fv, unbatched": (8.02 * GB, 479.22, 450.18, None), "fv": (16.00 * MB, 1.66, 1.68, 0.18),
        "ckks, unbatched": (None, None, None, None), "ckks": (26.40 * MB, 0.29, 0.20, 0.87),
        "flashe": (640.02 * KB, 0.20, 0.20, 0.11),
    },
}
# fmt: on

CROSSOVER = 0.4  # the dropout rate at which single masking overtakes double
