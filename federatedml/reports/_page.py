"""One self-contained HTML page. Everything that goes in is escaped here, and nothing in it runs."""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5dae2 } h3 { font-size: 1rem; margin-bottom: .4rem }
img { max-width: 100% } .wide { overflow-x: auto } .note { color: #556070; font-size: .9rem }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #e4e8ee }
th { background: #f3f5f8 } td { white-space: nowrap }
pre { font-size: .75rem; max-height: 30rem; overflow: auto; background: #f3f5f8; padding: 1rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [_element("h1", title)]

    def heading(self, text: str) -> None:
        self._parts.append(_element("h2", text))

    def text(self, text: str) -> None:
        self._parts.append(_element("p", text))

    def figure(self, svg: bytes, caption: str) -> None:
        self._parts.append(
            f'<img alt="{escape(caption)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
        )
        self._note(caption)

    def table(self, table: Table) -> None:
        rows = ["".join(_element("th", cell) for cell in table.columns)]
        rows += ["".join(_element("td", cell) for cell in row) for row in table.rows]
        self._parts += [
            _element("h3", table.title),
            '<div class="wide"><table>',
            *(f"<tr>{row}</tr>" for row in rows),
            "</table></div>",
        ]
        self._note(table.note)

    def write(self, path: Path, raw: Any) -> None:
        head = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"{_element('title', self._title)}<style>{_STYLE}</style>",
        ]
        tail = f"<details><summary>Raw JSON</summary>{_element('pre', json.dumps(raw, indent=1))}</details></html>\n"
        path.write_text("\n".join([*head, *self._parts, tail]), encoding="utf-8", errors="replace")

    def _note(self, text: str) -> None:
        if text:
            self._parts.append(f'<p class="note">{escape(text)}</p>')


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"
