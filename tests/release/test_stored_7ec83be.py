"""What release 7ec83be was first to store opens whole: training goes on from it, and ends where the release did."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from opacus.accountants import PRVAccountant

from federatedml import FlasheError
from federatedml.cli import main
from tests.nn.real import rows, run, serve, state
from tests.release import jobs
from tests.release.files import unpack

ROUNDING = 1e-5  # far more than a few rounds of 32 bits can differ by
PARTIES = ("guest-9999", "host-10000")
JOB_FILES = ["lora", "predict", "private", "sites", "train", "warm_start", "paper/cnn", "paper/gru", "paper/resnet20"]


def flashe(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def runs_in(folder, number):
    return json.loads((folder / f"{number}/flashe_privacy_{PARTIES[number]}.json").read_text())["runs"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The files as the release left them."""
    return unpack_trainings(tmp_path_factory.mktemp("stored"))


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """A copy of them, which `gone_on` changes."""
    return unpack_trainings(tmp_path_factory.mktemp("work"))


def unpack_trainings(folder):
    for name in ("between_rounds", "recovery", "frozen", "ledgers", "standardize"):
        unpack(name, folder)
    return folder


@pytest.fixture(scope="module")
def gone_on(work):
    """Each client's results, from one federation that goes on from every stored training."""

    def client(ctx, number, emit):
        [checkpoint] = work.glob(f"between_rounds/{number}/checkpoint-*")
        results = {
            "between_rounds": jobs.low_rank(ctx, number, f"resumed/{number}").models_from(str(checkpoint)),
            "recovery": jobs.sparse(ctx, number, f"recovery/{number}").models_from(True),
            "frozen": jobs.frozen_base(ctx, number, f"frozen/{number}").models_from(True),
        }
        jobs.private(ctx, number, f"ledgers/crashed/{number}").models_from(True)
        jobs.private_runner(ctx, 4).train(rows(number), None, f"ledgers/warm/{number}", f"ledgers/finished/{number}")

        runner, saved = jobs.standardizing_runner(ctx), f"standardize/{number}"
        loaded = runner.client_setup(saved_model=saved, stage="predict").model
        results["outputs"] = loaded(jobs.unscaled_rows(9, 100).tensors[0][:16]).detach().numpy()
        runner.train(jobs.unscaled_rows(number, 90), None, f"warm/{number}", saved)
        return results | {"warm": state(runner.trainer.model)}

    return run(work, client, 2, lambda ctx: [serve(ctx) for _ in range(6)])


@pytest.mark.parametrize(("name", "rounds_done"), [("between_rounds", 2), ("recovery", 3), ("frozen", 3)])
def test_a_resume_gives_the_models_of_the_releases_unbroken_run(name, rounds_done, gone_on, stored):
    for number, unbroken in enumerate(np.load(stored / name / "unbroken.npy")):
        np.testing.assert_allclose(gone_on[number][name], unbroken[rounds_done:], rtol=0, atol=ROUNDING)


@pytest.mark.usefixtures("gone_on")
@pytest.mark.filterwarnings("ignore:Optimal order")
@pytest.mark.parametrize(
    ("before", "after", "steps", "epsilon"), [("crashed", "crashed", 6, 3), ("finished", "warm", 5, 4)]
)
def test_what_a_ledger_says_was_spent_still_counts(before, after, steps, epsilon, stored, work):
    for number in range(2):
        earlier, now = runs_in(stored / "ledgers" / before, number), runs_in(work / "ledgers" / after, number)
        [new] = [one for name, one in now.items() if name not in earlier]
        accountant = PRVAccountant()
        accountant.history = [(one["noise"], one["rate"], one["steps"]) for one in (*earlier.values(), new)]
        assert new["steps"] == steps
        assert accountant.get_epsilon(jobs.DELTA, eps_error=0.05) == pytest.approx(epsilon, abs=0.1)
        assert earlier.keys() < now.keys()


def test_a_fitted_standardize_gives_its_outputs_and_is_not_fitted_again(gone_on, stored):
    for number in range(2):
        np.testing.assert_allclose(gone_on[number]["outputs"], np.load(stored / "standardize/outputs.npy"), atol=1e-6)
        saved, warm = torch.load(stored / f"standardize/{number}/pytorch_model.bin"), gone_on[number]["warm"]
        for name in ("0.mean", "0.deviation"):
            np.testing.assert_allclose(warm[name], saved[name], rtol=1e-6)
        assert not np.allclose(warm["1.weight"], saved["1.weight"], atol=1e-3)


def test_the_simulators_job_file_trains_the_model_that_it_did(tmp_path):
    folder = unpack("simulated", tmp_path)
    assert "is fine" in flashe("check", folder / "job.yaml")
    data = ["--data", folder / "guest.csv", folder / "host_1.csv", "--test", folder / "test.csv"]
    flashe("simulate", "--job", folder / "job.yaml", *data, "--out", tmp_path / "out")
    now, then = (torch.load(one / "pytorch_model.bin") for one in (tmp_path / "out", folder))
    torch.testing.assert_close(dict(now), dict(then), rtol=0, atol=1e-3)  # Adam magnifies rounding


@pytest.fixture
def ceiling(tmp_path, monkeypatch):
    monkeypatch.setenv("FLASHE_SITE", str(unpack("ceiling", tmp_path) / "site.yaml"))


@pytest.mark.usefixtures("ceiling")
def test_a_sites_ceiling_refuses_a_job_that_spends_more(tmp_path):
    conf = unpack("shipped", tmp_path) / "conf"
    assert "set colluders: 2" in flashe("check", conf / "private.yaml", status=1)  # as the release's job said
    local_noise = (
        (conf / "private.yaml").read_text().replace("  privacy: {", "  pairwise: false\n              privacy: {")
    )
    (conf / "local.yaml").write_text(local_noise)
    assert "is fine" in flashe("check", conf / "local.yaml", "--rows", 150)
    assert "epsilon up to 3" in flashe("check", conf / "train.yaml", status=1)
    (conf / "more.yaml").write_text((conf / "private.yaml").read_text().replace("epsilon: 3,", "epsilon: 4,"))
    assert "epsilon up to 3" in flashe("check", conf / "more.yaml", status=1)


@pytest.mark.usefixtures("ceiling")
def test_a_ceiling_holds_against_its_two_colluders(tmp_path):
    """Among three clients only a site's whole noise does. The job allows for one, so it has that or is refused."""
    try:
        run(tmp_path, lambda ctx, number, emit: jobs.private(ctx, number, number).models_from(None))
    except FlasheError as error:
        assert "colluders: 2" in str(error)
    else:
        [own] = runs_in(tmp_path, 0).values()
        assert own["rate"] == pytest.approx(16 / len(rows(0)))  # under shared noise, all sites' rows count


@pytest.mark.parametrize("name", JOB_FILES)
def test_a_job_file_is_still_fine(name, tmp_path):
    assert "is fine" in flashe("check", unpack("shipped", tmp_path) / f"conf/{name}.yaml", "--rows", 150)


@pytest.mark.extras
def test_the_example_program_still_runs(tmp_path):
    command = [sys.executable, unpack("shipped", tmp_path) / "examples/trainer.py", "--data_dir", tmp_path]
    output = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=240)
    accuracies = re.findall(r"held-out accuracy (\d\.\d+)", output)
    assert accuracies == [accuracies[0]] * 3
    assert float(accuracies[0]) > 0.8
