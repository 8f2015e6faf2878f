"""The names of a model's columns, kept beside one that was trained on an uploaded table. Its job does not have them."""

import json
from collections.abc import Sequence
from pathlib import Path

from federatedml.errors import FormatError

COLUMNS_FILE = "flashe_columns.json"
_VERSION = 1


def save_columns(folder: Path, names: Sequence[str]) -> None:
    (folder / COLUMNS_FILE).write_text(json.dumps({"version": _VERSION, "columns": list(names)}) + "\n")


def load_columns(folder: Path) -> list[str] | None:
    if not (path := folder / COLUMNS_FILE).exists():
        return None
    try:
        if (saved := json.loads(path.read_bytes()))["version"] == _VERSION:
            return list(map(str, saved["columns"]))
    except (ValueError, KeyError, TypeError):
        raise FormatError(f"{path} is damaged") from None
    raise FormatError(f"{path} is of version {saved['version']}, which takes a later release")
