"""What the other aggregators take to mask one update."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np
from fate_utils.secure_aggregation_helper import RandomMix

from federatedml.bench.timing import spread
from federatedml.errors import ConfigError


def stock_fate(parameters: int, clients: int, repeats: int) -> dict[str, Any]:
    """The work of `secure_aggregate` on a client, less serialization."""
    mixer = RandomMix({rank: os.urandom(32) for rank in range(1, clients)}, 0)
    update, seconds = np.random.default_rng(0).standard_normal(parameters, np.float32) / 1000, []
    for _ in range(repeats):
        started = time.perf_counter()
        [mixed] = mixer.mix([update.astype(np.float64)], 1 / clients)
        seconds.append(time.perf_counter() - started)
    return {"encrypt": spread(seconds), "bytes": sum(part.nbytes for part in mixed)}


def flower(python: Path, parameters: int, clients: int, repeats: int) -> dict[str, Any]:
    command = [
        str(python),
        "-I",
        str(Path(__file__).with_name("_flower.py")),
        *map(str, (parameters, clients, repeats)),
    ]
    try:
        result = json.loads(subprocess.run(command, capture_output=True, text=True, check=True, timeout=1800).stdout)
    except subprocess.SubprocessError as error:
        raise ConfigError(f"{python} could not run Flower:\n{getattr(error, 'stderr', None) or error}") from None
    return {"encrypt": spread(result["seconds"]), "bytes": result["bytes"], "version": result["version"]}
