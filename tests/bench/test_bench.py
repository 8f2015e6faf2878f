"""That the benchmarks run and add up. How fast anything is, no test asserts."""

import json
import re

import pytest
from click.testing import CliRunner

from federatedml import ConfigError
from federatedml.bench import formats
from federatedml.bench._federated import measure_frozen, measure_memory
from federatedml.bench.paper._ciphers import crossover
from federatedml.bench.paper.cost import Assumptions
from federatedml.cli._main import main
from tests.release.files import fields, stored_json
from tests.workloads.files import write_plays


def flashe(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.extras
def test_bench_gives_tables_and_json_for_every_part(tmp_path):
    output = flashe("bench", "--parameters", 4096, "--clients", 2, "--repeats", 3, "--json", tmp_path / "bench.json")
    figures = json.loads((tmp_path / "bench.json").read_text())
    assert fields(figures) >= fields(stored_json("bench.json"))
    assert figures["schemes"]["FATE secure_aggregate"]["bytes"] == 16 * 4096
    times = figures["federation"]["flashe"]["step"]
    assert 0 < times["low"] <= times["median"] <= times["high"]
    assert all(row["client_peak"] > 0 for row in figures["memory"].values())
    assert len(figures["scaling"]) == 3
    assert 2 * 4096 < figures["sums"]["A call with bits=16"]["bytes"] < 3 * 4096
    assert 40 * 4096 < figures["sums"]["An exact call"]["bytes"] < 41 * 4096
    assert output.count("\n| ---") == 8
    assert {"Distributed noise", "FATE secure_aggregate"} < figures["round-trips"].keys()
    assert all(0 < share["median"] <= 1 for share in figures["link"].values())


@pytest.mark.extras
@pytest.mark.parametrize("scheme", ["flashe", "fv", "ckks"])
def test_a_batched_round_of_the_papers_cnn_stays_under_a_gigabyte(scheme):
    """By private memory, since resident size here would count all that pytest has loaded."""
    used = measure_memory((scheme, {}), 1_206_590, 2, rounds=1)
    assert 0 < max(used["client_extra"], used["arbiter_extra"]) < 2**28


def test_the_projection_gives_the_papers_cost_from_the_papers_round():
    projection = Assumptions.of({}, {}).project("cnn", 10, 1.02 * 3600 / 277, 1.56 * 2**30 / 277)
    assert projection == pytest.approx((1.02, 1.56, 9.85), rel=0.1)
    assert (
        Assumptions.of({"client_hour": 1, "server_hour": 0, "gigabyte": 0}, {"cnn": 3600})
        .project("cnn", 3, 2, 0)
        .dollars
        == 6
    )
    with pytest.raises(ConfigError, match="did you mean 'gigabyte'"):
        Assumptions.of({"gigabytes": 1}, {})


def test_the_figure_has_a_point_for_every_format():
    rows = {name: {"up": 1, "down": 1, "accuracy": [0.5]} for name in formats._FORMATS}
    svg = formats.figure_of({"cnn": rows}).decode()
    assert [name for name in rows if name not in svg] == []


def test_crossover():
    assert crossover([1, 2, 3, 4], [4, 3, 2, 1]) == pytest.approx(0.15)
    assert crossover([1, 1], [2, 2]) is None


@pytest.mark.extras
def test_reproduce_quick_writes_one_page_and_resumes(tmp_path):
    out, words = tmp_path / "study", ("reproduce", "--quick", "--shakespeare", write_plays(tmp_path))
    flashe(*words, "--out", out)
    page, results = (out / "report.html").read_text(), json.loads((out / "results.json").read_text())
    assert (page.count("<h2>"), page.count("<img")) == (7, 6)
    assert not re.search(r'<script|<link|src="(?!data:)', page)
    assert all(word in page for word in ("Measured", "extrapolated from", "Projected", "emulated", "Fashion-MNIST"))
    assert [len(table) for table in results["he"].values()] == [7, 7, 7]
    assert [len(schemes) for schemes in results["rounds"].values()] == [5, 5, 5]
    assert all(0.3 < crossover(c["double"]["masks"], c["single"]["masks"]) < 0.6 for c in results["dropout"].values())

    (out / "raw/dropout-20.json").unlink()
    assert re.findall(r"^(\S+): \d+ s", flashe(*words, "--out", out, "--price", "gigabyte=7"), re.MULTILINE) == [
        "dropout-20"
    ]
    assert "gigabyte $7" in (out / "report.html").read_text()
    assert "another --out" in CliRunner().invoke(main, ["reproduce", "--out", str(out)]).output


@pytest.mark.extras
def test_a_frozen_base_of_two_gigabytes_stays_at_home():
    used = measure_frozen(10**6, 2**31, rounds=2)
    assert used["setup_bytes"] < 10**7
    assert used["extra"] < 150 * 10**6


@pytest.mark.extras
def test_scoring_is_timed_beside_pandas(tmp_path):
    output = flashe("bench", "--only", "predict", "--parameters", 2000, "--repeats", 3, "--json", tmp_path / "out.json")
    assert "Scoring 2,000 rows of 30 columns" in output
    assert json.loads((tmp_path / "out.json").read_text())["predict"]["flashe predict"]["median"] > 0
