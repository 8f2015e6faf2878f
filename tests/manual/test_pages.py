"""The manual is held to the product: its tests exist, its links lead somewhere, and its examples run."""

import ast
import doctest
import re
import subprocess
import sys

import pytest
import torch
import yaml
from click.testing import CliRunner

from federatedml import __version__
from federatedml.cli._main import main
from scripts import reference
from tests.manual.pages import PAGES, ROOT, blocks_of
from tests.release.surface import MODULES

PUBLIC = {kind.__name__: kind for module in MODULES for kind in reference.public_classes(module)}
# Where CI runs each of the README's commands.
COMMANDS = {
    "make demo": "tests/manual/test_installs.py",
    "make test": ".ci/run",
    "pip install .": "tests/manual/test_installs.py",
    "make flow-demo": "tests/deploy/test_flow.py",
    "make sites-demo": "tests/deploy/test_sites.py",
}


def without_comments(text):
    return [line.partition("#")[0].strip() for line in text.splitlines()]


def test_every_test_that_the_docs_name_exists():
    defined = set(re.findall(r"def (test_\w+)", "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))))
    named = set(re.findall(r"`(test_\w+)`", "".join(path.read_text() for path in PAGES)))
    assert named
    assert named - defined == set()


@pytest.mark.parametrize("page", ["README.md", "docs/security.md"])
def test_each_promise_in_a_table_names_its_test(page):
    tables = re.findall(r"^\|.* [Tt]est \|\n\|-.*\n((?:\|.*\n)+)", (ROOT / page).read_text(), re.MULTILINE)
    assert tables
    assert [row for table in tables for row in table.splitlines() if not re.search(r"`test_\w+` \|$", row)] == []


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}
                assert anchor in slugs, (page.name, anchor)


def test_ci_runs_every_command_of_the_readme():
    shown = [line for language, text in blocks_of("README.md") if language == "bash" for line in without_comments(text)]
    assert shown == list(COMMANDS)
    for command, place in COMMANDS.items():
        assert re.search(r"\W+".join(map(re.escape, command.split())), (ROOT / place).read_text()), command


def test_the_readmes_python_runs():
    [code] = [text for language, text in blocks_of("README.md") if language == "python"]
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120).strip() == "[11 22 33]"


def test_the_readmes_lines_are_those_of_the_job_that_ci_runs_on_flow(tmp_path):
    [lines] = [yaml.safe_load(text) for language, text in blocks_of("README.md") if language == "yaml"]
    job = yaml.safe_load((ROOT / "conf/train.yaml").read_text())
    parameters = job["dag"]["tasks"]["nn"]["parameters"]
    del parameters["runner_conf"]["fed_args_conf"]["aggregator_args"]  # which are the defaults
    assert parameters == {**lines, "runner_conf": parameters["runner_conf"] | lines["runner_conf"]}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    assert "is fine" in CliRunner().invoke(main, ["check", str(tmp_path / "job.yaml")]).output


def test_the_chinese_readme_has_the_same_code_links_tests_and_figures():
    def facts(name):
        text = (ROOT / name).read_text()
        code = [without_comments(block) for _, block in blocks_of(name)]
        links = re.findall(r"\]\((?!README)([^)]*)\)", text)
        return code, links, re.findall(r"test_\w+|[\d.]+ m?s\b", text), text.count("\n|"), text.count("\n- ")

    assert facts("README.zh-CN.md") == facts("README.md")


def test_the_reference_pages_are_those_of_todays_docstrings():
    assert set(reference.MODULES) == set(MODULES)
    assert [path.name for path, page in reference.pages().items() if path.read_text() != page] == [], "make reference"


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_is_right(name, monkeypatch):
    """Those that need a federation are only parsed. examples/ has whole programs, which CI runs."""
    monkeypatch.chdir(ROOT)
    _, example = PUBLIC[name].__doc__.split("Example:\n")
    *_, block = reference._sections(PUBLIC[name].__doc__)
    language, code = re.search(r"```(\w+)\n(.*)```", block, re.DOTALL).groups()
    if language == "pycon":
        test = doctest.DocTestParser().get_doctest(example, {**PUBLIC, "torch": torch}, name, None, 0)
        assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed == 0
    else:
        assert ast.parse(code).body if language == "python" else isinstance(yaml.safe_load(code), dict)


def test_troubleshooting_quotes_only_what_the_product_says():
    trees = [ast.parse(path.read_text()) for path in ROOT.glob("federatedml/**/*.py")]
    said = [node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    said = "\n".join([*map(str, said), (ROOT / "scripts/venv.sh").read_text()])
    quoted = re.findall(r"^\| `(.*?)` \|", (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    assert len(quoted) > 30
    assert [words for words in quoted if words not in said] == []


def test_the_changelog_begins_with_this_version():
    assert re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1] == __version__
