"""The body of a CSV file, parsed by pandas wherever that surely gives what reading it cell by cell would."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from federatedml.kernel import Array

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "?", "-", "inf", "-inf", "#value!", "#div/0!"])
# pandas would take every number that overflows for a gap too, if it were told of infinity.
_GAPS = sorted(gap for gap in {"NaN", *MISSING, *map(str.upper, MISSING)} if "inf" not in gap.lower())
# A number with this mark that cannot be one with grouped digits.
_TELLS = {mark: re.compile(rf"[+-]?(0?\{mark}\d+|\d+\{mark}(\d\d?|\d{{4,}}))([eE][+-]?\d+)?") for mark in ".,"}


def cleaned(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


class Cells(NamedTuple):
    """A column as text: its different cells, and which of them each row has."""

    texts: list[str]
    codes: Array

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Cells":
        codes, texts = pd.factorize(np.array(cells, object))
        return cls(list(map(cleaned, texts)), codes)


class Parsed:
    """Columns of plain numbers are kept as numbers. Any other, or one that an error must quote, is had as text."""

    def __init__(self, delimiter: str, header_line: int, reread: Callable[[], bytes]) -> None:
        """`reread` gives the file's bytes again, so that they need not be kept."""
        self._header_line, self._reread, self._start = header_line, reread, 0
        self._options = {"sep": delimiter, "header": None, "skipinitialspace": True, "keep_default_na": False}
        self._delimiter = delimiter
        self._numbers: dict[int, dict[str, Array]] = {}
        self._cells: dict[int, Cells] = {}

    def parse(self, data: bytes, header: list[str], first_rows: list[list[str]], ids_at: int | None) -> bool:
        """False unless every row below the header is a sample, with as many cells as it has. Ids stay as written."""
        for _ in range(self._header_line):
            self._start = data.find(b"\n", self._start) + 1 or len(data)
        if not first_rows or not header[-1] or any(len(cells) != len(header) for cells in first_rows[:-1]):
            return False
        columns = zip_longest(*first_rows, fillvalue="")
        told = [{mark for mark in _TELLS if any(map(_TELLS[mark].fullmatch, cells))} for cells in columns]
        decimal = "," if self._delimiter != "," and {","} in told and {"."} not in told else "."
        try:
            gaps = {place: [""] if place == ids_at else _GAPS for place in range(len(header))}
            frame = self._read(
                data, decimal=decimal, na_values=gaps, dtype=None if ids_at is None else {ids_at: object}
            )
        except (pd.errors.ParserError, pd.errors.EmptyDataError, OverflowError):
            return False
        if not frame.shape[1] == len(told) == len(header) or not self._is_rectangular(data, frame):
            return False
        for place, marks in enumerate(told):
            if frame[place].dtype.kind == "i":
                self._numbers[place] = dict.fromkeys(".,", frame[place].to_numpy())
            elif frame[place].dtype.kind == "f" and marks == {decimal} and not np.isinf(frame[place]).any():
                self._numbers[place] = {decimal: frame[place].to_numpy()}
        if ids_at is not None:
            self._cells[ids_at] = Cells(frame[ids_at].fillna("").tolist(), np.arange(len(frame)))
        self._read_as_text(data, [place for place in range(len(header)) if place not in self._numbers | self._cells])
        has_comments = 0 in self._cells and any(text.startswith("# ") for text in self._cells[0].texts)
        repeats_header = any(header[place] in cells.texts for place, cells in self._cells.items() if header[place])
        return not has_comments and not repeats_header

    def cells(self, place: int) -> Cells:
        if place not in self._cells:
            self._read_as_text(self._reread(), [place])
        return self._cells[place]

    def numbers(self, place: int) -> dict[str, Array] | None:
        return self._numbers.get(place)

    def line(self, row: int) -> int:
        reader = self._reader(self._reread())
        lines = [reader.line_num for cells in reader if any(map(str.strip, cells))]
        return self._header_line + int(lines[row])

    def _is_rectangular(self, data: bytes, frame: Any) -> bool:
        """pandas fills a short row up with gaps, and keeps one that has only delimiters."""
        if not frame[frame.shape[1] - 1].isna().any():
            return True
        if frame.isna().all(axis=1).any():
            return False
        if data.find(b'"', self._start) < 0:
            return bool(data.count(self._delimiter.encode(), self._start) == len(frame) * (frame.shape[1] - 1))
        try:
            return all(len(cells) in (0, frame.shape[1]) for cells in self._reader(data))
        except csv.Error:
            return False

    def _read_as_text(self, data: bytes, places: list[int]) -> None:
        if places:
            frame = self._read(data, usecols=places, dtype=object, na_filter=False)
            self._cells |= {place: Cells.of(frame[place].to_numpy()) for place in places}

    def _read(self, data: bytes, **options: Any) -> Any:
        (stream := io.BytesIO(data)).seek(self._start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such a column is read again, as text
            return pd.read_csv(stream, **self._options, **options)

    def _reader(self, data: bytes) -> Any:
        (stream := io.BytesIO(data)).seek(self._start)
        return csv.reader(io.TextIOWrapper(stream, "utf-8"), delimiter=self._delimiter, skipinitialspace=True)
