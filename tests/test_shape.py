"""The rules of docs/architecture.md that ruff and import-linter cannot state."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "federatedml").rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_package_imports_anothers_private_module():
    private = [
        (path.parent, match[1])
        for path in SOURCES
        for name in imported(path)
        if (match := re.match(r"(federatedml.*?)\._[^_]", name))
    ]
    assert private
    assert not [(folder, owner) for folder, owner in private if folder != ROOT.joinpath(*owner.split("."))]


def test_at_most_five_private_members_are_used_from_outside_and_each_has_its_reason():
    reasons = [reason for path in SOURCES for reason in re.findall(r"noqa:.*SLF001(.*)", path.read_text())]
    assert len(reasons) <= 5
    assert all(reason.startswith(" - ") for reason in reasons)


@pytest.mark.parametrize("top", ["federatedml", "tests"])
def test_no_folder_has_more_than_14_files(top):
    sizes = Counter(path.parent for path in (ROOT / top).rglob("*") if path.suffix in (".py", ".c", ".h", ".typed"))
    assert max(sizes.values()) <= 14


def test_the_executor_names_no_format_or_scheme():
    text = (ROOT / "federatedml/framework/client/_executor.py").read_text()
    assert not re.findall(r"(?i)aciq|sparse|top.?k|dense|residual|threshold|flashe|paillier|ckks|\bfv\b", text)
