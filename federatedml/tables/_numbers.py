"""Numbers as spreadsheets write them: with a decimal point or comma, grouped, signed or with a unit."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from federatedml.kernel import Array
from federatedml.tables._body import MISSING
from federatedml.tables._csv import Table

IS_MISSING = "is a missing value: fill it in, or remove the row"
_CURRENCY = re.compile(r"\s*[$\u20ac\u00a3\u00a5]\s*")
_GROUPS = r"[1-9]\d{{0,2}}(?:(?:[{0} ']\d{{3}})+|(?:{0}\d{{2}})+{0}\d{{3}})"
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPS.format(re.escape(group))})(?:\{decimal}\d*)?|\{decimal}\d+)(?:e[+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def read_number(cell: str, decimal: str) -> float | None:
    """The value of a cell if `decimal` is the decimal mark, or None if that makes it no number."""
    text = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").replace("\u2019", "'")
    text = _CURRENCY.sub("", text).removeprefix("'").removeprefix("=").strip('"')
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    percent, text = text.endswith("%"), text.removesuffix("%").strip()
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    value = float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(decimal, ".")) / (100 if percent else 1)
    return value if np.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(read_number(cell, decimal) is not None for decimal in ".,")


def numeric_columns(table: Table, names: Sequence[str]) -> list[Array]:
    """A gap is NaN. A column's cells settle its decimal mark, or if all could go either way, the file's do."""
    table.require(names)
    readings = [table.numbers(name) or _readings(table, name) for name in names]
    marks = {next(iter(reading)) for reading in readings if len(reading) == 1}
    if not marks and table.delimiter != ";":
        texts = (text for name in names if not table.numbers(name) for text in table.cells(name).texts)
        marks = {"."} if table.delimiter == "," or not any("," in text for text in texts) else marks
    columns = []
    for name, reading in zip(names, readings, strict=True):
        if len(reading) == 2 and (differ := (reading["."] != reading[","]) & ~np.isnan(reading["."])).any():
            if len(marks) != 1:
                problem = (
                    "could have a decimal mark or a thousands separator: write numbers without grouping, as 1234.5"
                )
                raise table.fault(int(differ.argmax()), name, problem)
            reading = {mark: reading[mark] for mark in marks}
        columns.append(next(iter(reading.values())))
    return columns


def _readings(table: Table, name: str) -> dict[str, Array]:
    """The column's values under each decimal mark that makes numbers or gaps of all its cells."""
    cells, readings, failures = table.cells(name), {}, []
    for decimal in ".,":
        values = [math.nan if text.casefold() in MISSING else read_number(text, decimal) for text in cells.texts]
        if None in values:
            failures.append(int(np.array([value is None for value in values])[cells.codes].argmax()))
        else:
            readings[decimal] = np.array(values)[cells.codes]
    if readings:
        return readings
    cell = cells.texts[cells.codes[row := max(failures)]]
    raise table.fault(
        row, name, "has another decimal mark than the rows above" if is_number(cell) else "is not a number"
    )
