"""The manual's pages, and the blocks of code in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks_of(name):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / name).read_text(), re.DOTALL | re.MULTILINE)


def clone_in(folder):
    """A folder that stands in for a fresh clone. It shares our environment, and none of our runs."""
    for name in ("Makefile", "pyproject.toml", "setup.py", "constraints.txt", "federatedml", "examples", ".venv"):
        (folder / name).symlink_to(ROOT / name)
    return folder
