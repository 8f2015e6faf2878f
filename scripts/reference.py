"""Writes the manual's two reference pages, from the docstrings and from the commands' own help."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from federatedml.cli._main import main

DOCS = Path(__file__).parents[1] / "docs"
MODULES = {
    "federatedml.nn": "Trainers for Python programs, and a layer that scales features.",
    "federatedml.nn.runner": "The runner for jobs on Flow.",
    "federatedml.nn.llm_runner": "The runner for FATE-LLM's jobs.",
    "federatedml.aggregation": "Encrypted sums for any FATE program. [Sums](sums.md) is their guide.",
    "federatedml.secureprotol": "The ciphers on their own. They need neither FATE nor torch.",
    "federatedml.workloads": "Models and data sets that a job can name.",
    "federatedml": "The errors. No message holds a key, a weight or a loss.",
}
_WRITTEN_BY = "<!-- Written by scripts/reference.py. To change this page, change the {} and run `make reference`. -->"


def public_classes(module: str) -> list[type]:
    imported = importlib.import_module(module)
    return [getattr(imported, name) for name in imported.__all__]


def api_page() -> str:
    blocks = [
        "# Python reference",
        _WRITTEN_BY.format("docstrings"),
        "You can rely on the names below in every later release. Any other name may change. The examples take these "
        "names, and `torch`, as imported. Methods that only FATE calls are left out.",
    ]
    for module, purpose in MODULES.items():
        blocks += [f"## {module}", purpose]
        for kind in public_classes(module):
            blocks += [f"### {kind.__name__}", *_constructor(kind), *_sections(kind.__doc__ or ""), *_members(kind)]
    blocks += [
        "## federatedml.flow_hook",
        "This module has no public names. Put its own name into Flow's conf, as "
        "[Deployment](deployment.md#hold-flow-to-the-sites-rules) shows.",
    ]
    return "\n\n".join(blocks) + "\n"


def commands_page() -> str:
    blocks = ["# Command reference", _WRITTEN_BY.format("commands' help")]
    blocks.append("The command is `.venv/bin/flashe` in a clone. Its exit status is 0 only if it has succeeded.")
    context = click.Context(main, info_name="flashe", terminal_width=100, **main.context_settings)
    return "\n\n".join([*blocks, *_helps(context)]) + "\n"


def pages() -> dict[Path, str]:
    return {DOCS / "api.md": api_page(), DOCS / "commands.md": commands_page()}


def _helps(context: click.Context) -> Iterator[str]:
    yield f"## {context.command_path}"
    yield f"```text\n{context.get_help()}\n```"
    for name, command in getattr(context.command, "commands", {}).items():
        yield from _helps(click.Context(command, context, name))


def _constructor(kind: type) -> Iterator[str]:
    if "Args:" in (kind.__doc__ or "") and kind.__init__.__module__.startswith("federatedml"):
        yield f"```python\n{_call(kind.__name__, kind.__init__)}\n```"


def _members(kind: type) -> Iterator[str]:
    """Those with a docstring of ours. A public base class lists its own."""
    owners = [base for base in kind.__mro__ if base is kind or base.__name__ == "SecureTraining"]
    for name, member in [item for owner in owners for item in vars(owner).items() if not item[0].startswith("_")]:
        member = getattr(member, "__func__", member)
        if (inspect.isfunction(member) or isinstance(member, property)) and member.__doc__:
            yield f"#### {kind.__name__}.{name}"
            if inspect.isfunction(member):
                yield f"```python\n{_call(name, member)}\n```"
            yield from _sections(member.__doc__)


def _call(name: str, function: object) -> str:
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
    return textwrap.fill(name + str(bare).replace("<factory>", "{}"), 100, subsequent_indent="    ")


def _sections(docstring: str) -> Iterator[str]:
    purpose, *rest = re.split(r"^(Args|Raises|Example):\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    yield purpose.strip()
    for title, indented in zip(rest[::2], rest[1::2], strict=True):
        text = textwrap.dedent(indented).strip()
        if title == "Example":
            language = "pycon" if text.startswith(">>>") else "yaml" if re.match(r"\w\w+_\w+: ", text) else "python"
            yield f"Example:\n\n```{language}\n{text}\n```"
        else:
            rows = [" ".join(row.split()).split(": ", 1) for row in re.split(r"\n(?! )", text)]
            heading = "| Argument | Meaning |" if title == "Args" else "| It raises | When |"
            yield "\n".join([heading, "|---|---|", *(f"| `{name}` | {meaning} |" for name, meaning in rows)])


if __name__ == "__main__":
    for path, page in pages().items():
        path.write_text(page)
