"""CSV files as people save them: any usual encoding and delimiter, with titles and blank rows."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from federatedml.checks import suggestion
from federatedml.errors import DataError

_DELIMITERS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\0"))

Row = tuple[int, list[str]]  # its line in the file, and its cells


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    columns: dict[str, list[str]]  # by `name_key`
    lines: list[int]
    is_guessed: bool  # whether its code page is only a guess

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.columns:
                hint = suggestion(name, self.columns) or ": every client's file needs the same columns"
                raise DataError(f"{self.path} has no column {name!r}{hint}")

    def fault(self, row: int, name: str, problem: str) -> DataError:
        return DataError(f"{self.path}, row {self.lines[row]}, column {name!r}: {self.columns[name][row]!r} {problem}")


def name_key(name: str) -> str:
    """Column names match whatever their letter case, spacing or Unicode form."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def read_table(path: Path, known_column: str, encoding: str | None = None) -> Table:
    """The header is the first full row that has `known_column`."""
    text, is_guessed = _decode(path, encoding)
    text, wanted = text.translate(_INVISIBLE), name_key(known_column)
    readings = {delimiter: _rows(path, text, delimiter) for delimiter in _DELIMITERS if delimiter in text}
    headers = [
        (_fit(rows, at), delimiter, at)
        for delimiter, rows in readings.items()
        for at, (_, cells) in enumerate(rows[:200])
        if wanted in map(name_key, cells) and sum(map(bool, cells)) > 1
    ]
    if not headers:
        names = [name_key(cell) for rows in readings.values() for _, cells in rows[:5] for cell in cells]
        raise DataError(f"{path} has no header row with the column {known_column!r}{suggestion(wanted, names)}")
    _, delimiter, at = max(headers, key=lambda header: header[0])
    (header_line, header), body = readings[delimiter][at], readings[delimiter][at + 1 :]
    names = list(map(name_key, header))
    width = len(_trimmed(names))
    body = [(line, cells) for line, cells in body if cells != header and not cells[0].startswith("# ")]
    if not body:
        raise DataError(f"{path} has no rows below its header")
    if body[-1][1][0].casefold().rstrip(":") in ("total", "totals", "sum", "average", "mean"):
        raise DataError(f"{path}, row {body[-1][0]}: it is a row of totals, not a sample: remove it")
    for line, cells in body:
        if len(cells) < width or len(_trimmed(cells)) > width:
            raise DataError(
                f"{path}, row {line}: it has {len(cells)} cells, and the header in row {header_line} has {width}"
            )

    columns: dict[str, list[str]] = {}
    for place, name in enumerate(names[:width]):
        cells = [cells[place] for _, cells in body]
        if name in columns:
            raise DataError(f"{path}, row {header_line}: two columns are called {name!r}")
        if name and not name.startswith("unnamed:"):
            columns[name] = cells
        elif place and any(cells):  # a first column without a name is the index that pandas and R save
            raise DataError(f"{path}, row {header_line}, column {place + 1}: it has values but no name")
    return Table(path, delimiter, columns, [line for line, _ in body], is_guessed)


def _fit(rows: list[Row], at: int) -> tuple[int, bool]:
    """How much a row looks like the header, and not like a title that happens to name the column."""
    cells, below = rows[at][1], rows[at + 1 : at + 2]
    return sum(map(bool, cells)), bool(below) and len(below[0][1]) == len(cells)


def _decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DataError(f"{path} is a workbook or an archive: save or unpack it as CSV")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:400].count(0) > len(data[:400]) // 4:
        marked = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    if re.search(r"[^\0-\x7f]", data.decode("utf-8", "ignore")) and not (marked or encoding):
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


def _rows(path: Path, text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [unicodedata.normalize("NFC", cell.strip()) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"{path}, row {reader.line_num}: {error}. Is a quotation mark left open?") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]
