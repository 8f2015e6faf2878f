"""Times Flower's SecAgg+ masking with Flower's own functions and defaults.

It runs as a script in Flower's environment, and imports nothing of ours. It leaves out key
agreement and secret sharing. Arguments: parameters, clients, repeats.
"""

import json
import os
import sys
import time

import flwr
import numpy as np
from flwr.common import ndarray_to_bytes
from flwr.common.secure_aggregation import ndarrays_arithmetic as arithmetic
from flwr.common.secure_aggregation.quantization import quantize
from flwr.common.secure_aggregation.secaggplus_utils import pseudo_rand_gen

CLIPPING, LEVELS, MODULUS = 8.0, 2**22, 2**32


def main(parameters: int, clients: int, repeats: int) -> None:
    update, seconds = [np.random.default_rng(0).standard_normal(parameters, np.float32) / 1000], []
    for _ in range(repeats):
        seeds = [os.urandom(32) for _ in range(clients)]  # a private mask, and one for each other client
        started = time.perf_counter()
        masked = quantize(arithmetic.parameters_multiply(update, 1 / clients), CLIPPING, LEVELS)
        for seed in seeds:
            masked = arithmetic.parameters_addition(masked, pseudo_rand_gen(seed, MODULUS, [(parameters,)]))
        wire = list(map(ndarray_to_bytes, arithmetic.parameters_mod(masked, MODULUS)))
        seconds.append(time.perf_counter() - started)
    print(json.dumps({"version": flwr.__version__, "seconds": seconds, "bytes": sum(map(len, wire))}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
