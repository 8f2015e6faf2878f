"""Hooks for MkDocs. The pages link to job files and examples outside docs/, so the site gets copies of those."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


def _in_site(path: str) -> str:
    """A browser shows a .txt file, where it would download most others."""
    return path if path.endswith(".md") else f"files/{path}.txt"


def on_files(files: Files, config: Any) -> Files:
    linked = {path for page in files.documentation_pages() for path in _OUTSIDE.findall(page.content_string)}
    for path in sorted(linked):
        text = (ROOT / path).read_text()
        content = text.replace("](docs/", "](") if path.endswith(".md") else text
        files.append(File.generated(config, _in_site(path), content=content))
    return files


def on_page_markdown(markdown: str, **page: Any) -> str:
    return _OUTSIDE.sub(lambda link: f"]({_in_site(link[1])}", markdown)
