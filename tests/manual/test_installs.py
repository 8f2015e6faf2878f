"""The ways to install the package, each outside the checkout. `make dist` has to come first."""

import os
import shutil
import site
import subprocess
import sys

import pytest

from federatedml import __version__
from tests.manual.pages import ROOT, clone_in

pytestmark = pytest.mark.extras

SETTLED = "--ignore-installed", "--no-deps", "--no-build-isolation"


def run(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, timeout=600, **options)


@pytest.mark.parametrize(
    ("source", "has_compiler", "kernel"),
    [("the wheel", False, "C"), ("the sdist", False, "NumPy"), ("a clone", True, "C")],
)
def test_it_runs_when_installed_outside_the_checkout(source, has_compiler, kernel, tmp_path):
    """The new environment borrows this one's libraries, but not its link to the checkout."""
    programs, clone = tmp_path / "venv/bin", tmp_path / "clone"
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    [packages] = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0])
    environment = {**os.environ, "PATH": os.environ["PATH"] if has_compiler else str(programs)}
    assert bool(shutil.which("gcc", path=environment["PATH"])) == has_compiler
    there = {"cwd": tmp_path, "env": environment}

    if source == "a clone":
        shutil.copytree(
            ROOT / "federatedml", clone / "federatedml", ignore=shutil.ignore_patterns("*.so", "__pycache__")
        )
        for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, clone)
        run(programs / "python", "-m", "pip", "install", ".", *SETTLED, cwd=clone)
        shutil.rmtree(clone)
    else:
        [built] = ROOT.glob(f"dist/*-{__version__}{'-*manylinux*.whl' if source == 'the wheel' else '.tar.gz'}")
        run(programs / "python", "-m", "pip", "install", built, *SETTLED, **there)

    assert str(packages) in run(programs / "python", "-c", "import federatedml; print(federatedml.__file__)", **there)
    assert run(programs / "flashe", "--version", **there) == f"fate-flashe {__version__} ({kernel} kernel)\n"
    rounds = () if source == "the wheel" else ("--rounds", 2)
    assert "bit-identical on 5 of 5" in run(programs / "flashe", "simulate", *rounds, **there)


def test_the_readmes_demo(tmp_path):
    assert "bit-identical on 5 of 5" in run("make", "demo", cwd=clone_in(tmp_path))
