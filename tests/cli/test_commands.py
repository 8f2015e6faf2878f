import json
import os
import re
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


@pytest.mark.extras
def test_the_trainer_example(tmp_path):
    output = run(sys.executable, ROOT / "examples/trainer.py", "--data_dir", tmp_path, cwd=tmp_path)
    accuracies = re.findall(r"held-out accuracy (\d\.\d+)", output)
    assert len(accuracies) == 3
    assert len(set(accuracies)) == 1
    assert float(accuracies[0]) > 0.8
