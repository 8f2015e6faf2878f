"""The tutorial, as a reader would type it into one terminal. Its Flow takes port 9380."""

import os
import re
import subprocess

import pytest

from federatedml.deploy.flow import LocalFlow
from tests.manual.pages import blocks_of, clone_in

NEXT = "-- the next block --"


def outline(text):
    """Its lines, less what differs from run to run: numbers, keys, units and widths."""
    text = re.sub(r"flashe1-[\w-]+(:\w+)?", "KEY", text)
    lines = (re.sub(r"[\d.,]*\d( ?(ms|s|B|KB|MB)\b)?", "N", line) for line in text.splitlines())
    return [" ".join(re.sub(r"-{3,}", "---", line).split()) for line in lines if line.strip()]


@pytest.mark.extras
def test_every_command_of_the_tutorial_runs_and_prints_what_the_page_shows(tmp_path):
    commands, shown = [], {}
    for language, text in blocks_of("docs/tutorial.md"):
        assert language in ("bash", "text")
        commands.append(text) if language == "bash" else shown.update({len(commands) - 1: text})
    script, environment = f"echo '{NEXT}'\n".join(commands), {**os.environ, "HOME": str(tmp_path)}
    try:
        run = subprocess.run(
            ["bash", "-e", "-c", script], cwd=clone_in(tmp_path), env=environment, text=True, timeout=1200,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        )  # fmt: skip
    finally:
        LocalFlow(tmp_path.resolve() / "runs/tutorial/flow").down()
    assert run.returncode == 0, run.stdout
    assert not re.findall(r'"code": [^0].*', run.stdout)  # the `flow` command's exit status is always 0
    printed = run.stdout.split(NEXT)
    for number, text in shown.items():
        assert [line for line in outline(text) if line not in outline(printed[number])] == [], printed[number]
    assert len(shown) > 5
