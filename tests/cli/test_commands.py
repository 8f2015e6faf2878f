import json
import os
import re
import shutil
import site
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from federatedml.cli._main import main
from federatedml.secureprotol.identity import Identity

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, timeout=240, **options)


def test_help_imports_nothing_heavy():
    code = "import sys, federatedml.cli; print({'torch', 'fate', 'numpy', 'rich'} & set(sys.modules))"
    assert run(sys.executable, "-c", code).strip() == "set()"


def test_the_version_names_the_kernel():
    assert CliRunner().invoke(main, ["--version"]).output.endswith("(C kernel)\n")


def test_keygen_prints_only_the_public_key_and_never_overwrites(tmp_path):
    path = tmp_path / "new/site.key"
    result = CliRunner().invoke(main, ["keygen", "--out", str(path)])
    assert result.stdout == Identity.load(path).public + "\n"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert CliRunner().invoke(main, ["keygen", "--out", str(path)]).exit_code == 1


def test_flow_down_stops_no_process_that_it_did_not_start(tmp_path):
    (tmp_path / "flow.json").write_text(json.dumps({"version": 1, "pid": os.getpid(), "port": 1}))
    assert CliRunner().invoke(main, ["flow", "status", "--home", str(tmp_path)]).exit_code == 1
    assert "was not up" in CliRunner().invoke(main, ["flow", "down", "--home", str(tmp_path)]).output


def test_the_readmes_python_runs():
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert run(sys.executable, "-c", code).strip() == "[11 22 33]"


def test_the_docs_link_only_to_what_exists():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [page.parent / target for page in pages for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert len(links) > 10
    assert not [link for link in links if not link.exists()]


@pytest.mark.extras
def test_the_trainer_example(tmp_path):
    output = run(sys.executable, ROOT / "examples/trainer.py", "--data_dir", tmp_path, cwd=tmp_path)
    accuracies = re.findall(r"held-out accuracy (\d\.\d+)", output)
    assert len(accuracies) == 3
    assert len(set(accuracies)) == 1
    assert float(accuracies[0]) > 0.8


@pytest.mark.extras
@pytest.mark.parametrize("source", ["wheel", "git, with no compiler"])
def test_it_runs_when_installed_outside_the_checkout(source, tmp_path):
    """The new environment borrows this one's libraries, but not its link to the checkout."""
    clone, bin_ = tmp_path / "clone", tmp_path / "venv/bin"
    shutil.copytree(ROOT / "federatedml", clone / "federatedml", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, clone)
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    [packages] = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0])
    pip, flags = (bin_ / "python", "-m", "pip", "-q"), ("--no-deps", "--no-build-isolation")
    if source == "wheel":
        run(*pip, "wheel", *flags, clone, cwd=tmp_path)
        run(*pip, "install", "--ignore-installed", *flags, *tmp_path.glob("*.whl"), cwd=tmp_path)
    else:
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "."],
        ):
            run("git", *words, cwd=clone)
        run(
            *pip,
            "install",
            "--ignore-installed",
            *flags,
            f"git+file://{clone}",
            cwd=tmp_path,
            env={**os.environ, "CC": "false"},
        )
    shutil.rmtree(clone)
    assert str(packages) in run(bin_ / "python", "-c", "import federatedml; print(federatedml.__file__)", cwd=tmp_path)
    assert ("C kernel" if source == "wheel" else "NumPy kernel") in run(bin_ / "flashe", "--version", cwd=tmp_path)
    assert "bit-identical on 5 of 5" in run(bin_ / "flashe", "simulate", "--rounds", "2", cwd=tmp_path)
