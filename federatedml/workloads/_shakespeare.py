"""The paper's Shakespeare split: one CSV file for each client, and 81 token ids in each row."""

from pathlib import Path

import numpy as np

from federatedml.errors import DataError
from federatedml.tables import numeric_columns, read_table
from federatedml.workloads._models import VOCABULARY
from federatedml.workloads.workload import Rows

_COLUMNS = [f"x{place}" for place in range(1, 82)]


def read_shakespeare(path: Path | None) -> list[Rows]:
    """A folder of files, or one file."""
    files = [] if path is None else [path] if path.is_file() else sorted(path.glob("*.csv"))
    if not files:
        raise DataError(
            f"the gru example needs --data-dir with CSV files of the columns x1 to x81, and {path or 'it'} has none. "
            "The paper's authors publish their shakespeare_10 folder in the repository SamuelGong/FLASHE"
        )
    return list(map(_read, files))


def _read(path: Path) -> Rows:
    table = read_table(path, "x81")
    tokens = np.column_stack(numeric_columns(table, _COLUMNS))
    if len(wrong := np.argwhere((tokens < 0) | (tokens >= VOCABULARY) | (tokens % 1 != 0))):
        row, column = wrong[0]
        raise table.fault(row, _COLUMNS[column], f"is not a token id from 0 to {VOCABULARY - 1}")
    tokens = tokens[tokens[:, 1:].any(axis=1)].astype(np.int64)
    return Rows(tokens[:, :-1], tokens[:, 1:])
