"""The whole command `flashe predict`, its start-up included, beside `pandas.read_csv` on the same file and in turns."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from federatedml.bench.timing import spread

COLUMNS = 30
_DISTINCT_ROWS = 10_000
_COMMAND = sys.executable, "-c", "from federatedml.cli import main; main()"


def time_predict(rows: int, repeats: int) -> dict[str, Any]:
    """For the simulator's MLP, on an id and numbers of six decimal places."""
    with tempfile.TemporaryDirectory(prefix="flashe-") as name:
        folder, rng = Path(name), np.random.default_rng(0)
        frame = pd.DataFrame(rng.normal(size=(_DISTINCT_ROWS, COLUMNS)).round(6)).add_prefix("x")
        frame[:100].assign(y=(frame["x0"] > 0).astype(int)).to_csv(folder / "site.csv", index=False)
        _flashe(folder, "simulate --data site.csv site.csv --rounds 1 --out .")
        header, *lines = frame.to_csv(index=False).splitlines()
        with (folder / "new.csv").open("w") as file:
            file.write(f"id,{header}\n")
            file.writelines(f"{row:09},{lines[row % len(lines)]}\n" for row in range(rows))
        contenders: dict[str, Callable[[], Any]] = {
            "pandas.read_csv": lambda: pd.read_csv(folder / "new.csv"),
            "flashe predict": lambda: _flashe(folder, "predict . --data new.csv --out scores.csv"),
        }
        seconds: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(repeats):
            for name, contender in contenders.items():
                started = time.perf_counter()
                contender()
                seconds[name].append(time.perf_counter() - started)
        return {name: spread(times) for name, times in seconds.items()}


def _flashe(folder: Path, words: str) -> None:
    subprocess.run([*_COMMAND, *words.split()], cwd=folder, check=True, capture_output=True, timeout=3600)
