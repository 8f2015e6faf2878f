"""`make fates-pins` runs this beside the Python and torch of a real FATE site, on the installed wheel."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import federatedml
from federatedml.aggregation import SecureAggregatorClient, SecureAggregatorServer
from federatedml.kernel import kernel_name
from tests.nn.real import run
from tests.sites.features import FEATURES, run_features
from tests.sites.test_keys import flashe, sites_in
from tests.workloads.credit import customers


def test_these_are_fates_pins_and_the_wheel():
    assert (sys.version_info[:2], torch.__version__[:5], kernel_name()) == ((3, 10), "2.3.1", "C")
    assert Path(sys.prefix) in Path(federatedml.__file__).parents


def test_each_feature_trains_and_has_a_receipt(tmp_path):
    files = list(sites_in(tmp_path, "9999", "10000", "10001").values())
    run_features(tmp_path, files)
    for name in FEATURES:
        assert flashe("verify", tmp_path / name / "1", "--file", files[0]).startswith("Verified.")


@pytest.mark.parametrize("scheme", ["paillier", "fv", "ckks"])
def test_a_programs_sums_under_each_other_scheme(scheme, tmp_path):
    def client(ctx, number, emit):
        (aggregator := SecureAggregatorClient(aggregator=scheme)).dh_exchange(ctx, [0, 1])
        return aggregator.secure_aggregate(ctx, np.arange(3) + number).tolist()

    assert run(tmp_path, client, 2, lambda ctx: SecureAggregatorServer([0, 1]).secure_aggregate(ctx))[0] == [1, 3, 5]


def test_from_csv_files_to_scores(tmp_path):
    files = [tmp_path / f"{name}.csv" for name in "ab"]
    for seed, file in enumerate(files):
        customers(300, seed).to_csv(file, index=False)
    flashe("simulate", "--data", *files, "--label", "y", "--rounds", "3", "--out", tmp_path / "run")
    flashe("predict", tmp_path / "run", "--data", files[0], "--out", tmp_path / "scores.csv")
    assert len((tmp_path / "scores.csv").read_text().splitlines()) == 301
