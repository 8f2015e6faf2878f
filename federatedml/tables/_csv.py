"""CSV files as people save them: any usual encoding and delimiter, with titles and blank rows."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from federatedml.checks import suggestion
from federatedml.errors import DataError
from federatedml.kernel import Array
from federatedml.tables._body import Cells, Parsed, cleaned

_DELIMITERS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a\0"
_HEAD_BYTES = 2**18

Row = tuple[int, list[str]]  # its line in the file, and its cells


class Body(Protocol):
    """The rows below a header. Columns go by their place."""

    def cells(self, place: int) -> Cells: ...

    def numbers(self, place: int) -> dict[str, Array] | None:
        """If a column is known to be plain numbers and gaps: its values, under each decimal mark that it may have."""

    def line(self, row: int) -> int: ...


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    columns: dict[str, int]  # their places, by `name_key`
    body: Body
    is_guessed: bool  # whether its code page is only a guess
    ids: list[str] | None = None  # as they were written, if they were asked for and it has them

    def cells(self, name: str) -> Cells:
        return self.body.cells(self.columns[name])

    def numbers(self, name: str) -> dict[str, Array] | None:
        return self.body.numbers(self.columns[name])

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.columns:
                hint = suggestion(name, self.columns) or ": every file needs the same columns"
                raise DataError(f"{self.path} has no column {name!r}{hint}")

    def fault(self, row: int, name: str, problem: str) -> DataError:
        texts, codes = self.cells(name)
        return DataError(f"{self.path}, row {self.body.line(row)}, column {name!r}: {texts[codes[row]]!r} {problem}")


def name_key(name: str) -> str:
    """Column names match whatever their letter case, spacing or Unicode form."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def read_table(path: Path, known_column: str | None, encoding: str | None = None, ids: Sequence[str] = ()) -> Table:
    """The header is the first full row that has `known_column`. The first of its columns `ids` gives its ids."""
    data, is_guessed = _utf8(path, encoding)
    head = data[: data.find(b"\n", _HEAD_BYTES) + 1 or len(data)].decode()
    delimiter, (header_line, header), first_rows = _find_header(path, head, known_column)
    names = list(map(name_key, header))
    width = len(_trimmed(names))
    body: Body = (parsed := Parsed(delimiter, header_line, lambda: _utf8(path, encoding)[0]))
    ids_at = next((names.index(name) for name in ids if name in names), None)
    if parsed.parse(data, header, first_rows, ids_at):
        written = None if ids_at is None else body.cells(ids_at).texts
    else:
        rows = [row for row in _rows(path, data.decode(), delimiter) if row[0] > header_line]
        body = by_cell = _Rows(path, rows, header_line, header, width)
        raw = {} if ids_at is None else dict(_rows(path, data.decode(), delimiter, clean=str))
        written = None if ids_at is None else [raw[line][ids_at] for line in by_cell.lines]
    if body.numbers(0) is None:
        texts, codes = body.cells(0)
        if texts[codes[-1]].casefold().rstrip(":") in ("total", "totals", "sum", "average", "mean"):
            raise DataError(f"{path}, row {body.line(len(codes) - 1)}: it is a row of totals, not a sample: remove it")

    columns: dict[str, int] = {}
    for place, name in enumerate(names[:width]):
        if name in columns:
            raise DataError(f"{path}, row {header_line}: two columns are called {name!r}")
        if name and not name.startswith("unnamed:"):
            columns[name] = place
        elif place and any(body.cells(place).texts):  # a first column without a name is pandas' or R's index
            raise DataError(f"{path}, row {header_line}, column {place + 1}: it has values but no name")
    return Table(path, delimiter, columns, body, is_guessed, written)


class _Rows:
    """Read one by one. That is slow, but copes with comments and repeated headers, and finds a row at fault."""

    def __init__(self, path: Path, rows: list[Row], header_line: int, header: list[str], width: int) -> None:
        self._rows = [(line, cells) for line, cells in rows if cells != header and not cells[0].startswith("# ")]
        if not self._rows:
            raise DataError(f"{path} has no rows below its header")
        for line, cells in self._rows:
            if len(cells) < width or len(_trimmed(cells)) > width:
                raise DataError(
                    f"{path}, row {line}: it has {len(cells)} cells, and the header in row {header_line} has {width}"
                )

    @property
    def lines(self) -> list[int]:
        return [line for line, _ in self._rows]

    def cells(self, place: int) -> Cells:
        return Cells.of([cells[place] for _, cells in self._rows])

    def numbers(self, place: int) -> None:
        return None

    def line(self, row: int) -> int:
        return self._rows[row][0]


def _find_header(path: Path, head: str, known_column: str | None) -> tuple[str, Row, list[list[str]]]:
    """The delimiter, the header, and the first rows below it."""
    readings = {delimiter: _rows(path, head, delimiter, 400) for delimiter in _DELIMITERS if delimiter in head}
    wanted = name_key(known_column or "")
    headers = [
        (_fit(rows, at), delimiter, at)
        for delimiter, rows in readings.items()
        for at, (_, cells) in enumerate(rows[:200])
        if (not wanted or wanted in map(name_key, cells)) and sum(map(bool, cells)) > 1
    ]
    if not headers:
        names = [name_key(cell) for rows in readings.values() for _, cells in rows[:5] for cell in cells]
        raise DataError(f"{path} has no header row with the column {known_column!r}{suggestion(wanted, names)}")
    _, delimiter, at = max(headers, key=lambda header: header[0])
    return delimiter, readings[delimiter][at], [cells for _, cells in readings[delimiter][at + 1 :]]


def _fit(rows: list[Row], at: int) -> tuple[int, bool]:
    """How much a row looks like the header, and not like a title that happens to name the column."""
    cells, below = rows[at][1], rows[at + 1 : at + 2]
    return sum(map(bool, cells)), bool(below) and len(below[0][1]) == len(cells)


def _utf8(path: Path, encoding: str | None) -> tuple[bytes, bool]:
    """With plain line ends and nothing invisible. Also whether its code page is a guess."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DataError(f"{path} is a workbook or an archive: save or unpack it as CSV")
    is_guessed = False
    if not data.isascii() or b"\0" in data or b"\x1a" in data:
        text, is_guessed = _decode(path, data, encoding)
        for letter in _INVISIBLE:
            text = text.replace(letter, "")
        data = text.encode()
    return (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data), is_guessed


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, bool]:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:400].count(0) > len(data[:400]) // 4:
        marked = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    if not (marked or encoding) and not data.decode("utf-8", "ignore").isascii():
        encoding = "utf-8"  # it has UTF-8 letters, so a stray byte is damage and no sign of a code page
    # Text is only compared, never interpreted, so a wrong guess at a code page cannot change a number.
    for name in [marked] if marked else ["utf-8", encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            return data.decode(name), name not in (marked, encoding, "utf-8")
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
        except LookupError:
            raise DataError(f"--encoding takes the name of a code page, such as cp1251 or gbk, not {name!r}") from None
    raise DataError(f"{path}, row {line}: it is not {name} text. If it is in a code page, name that with --encoding")


def _rows(
    path: Path, text: str, delimiter: str, most: int | None = None, clean: Callable[[str], str] = cleaned
) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, list(map(clean, cells))) for cells in reader)
    try:
        return list(itertools.islice((row for row in rows if any(row[1])), most))
    except csv.Error as error:
        raise DataError(f"{path}, row {reader.line_num}: {error}. Is a quotation mark left open?") from None


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]
