"""A CSV file that is safe to open in a spreadsheet."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from federatedml.kernel import Array

_NEEDS_CARE = re.compile(r'[,"\r\n]|\0[=+\-@\t]')
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)[=+\-@\t\r]")


def write_columns(path: Path, columns: Mapping[str, Sequence[str] | Array]) -> None:
    """Each is texts or floats. The file appears whole or not at all."""
    cells = [one.tolist() if isinstance(one, np.ndarray) else _escaped(one) for one in columns.values()]
    line = ",".join("%.9g" if isinstance(one, np.ndarray) else "%s" for one in columns.values()) + "\n"
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".flashe-") as folder:
        with (draft := Path(folder, path.name)).open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(columns) + "\n")
            file.writelines(map(line.__mod__, zip(*cells, strict=True)))
        draft.replace(path)


def _escaped(texts: Sequence[str]) -> Sequence[str]:
    return list(map(_escape, texts)) if _NEEDS_CARE.search("\0" + "\0".join(texts)) else texts


def _escape(text: str) -> str:
    """A spreadsheet would run what looks like a formula. After an apostrophe it stays text."""
    text = "'" + text if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,"\r\n]', text) else text
