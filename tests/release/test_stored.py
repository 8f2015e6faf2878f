"""What release 0b282c4 stored still opens. test_stored_7ec83be.py has the next release's files."""

import base64
import json
import zlib

import pytest
import torch
from click.testing import CliRunner

from federatedml.bench.timing import machine
from federatedml.cli._main import main
from federatedml.framework.job import Site
from federatedml.reports import write_run_page
from federatedml.secureprotol import Ciphertext, PrivacyKey
from federatedml.workloads.workload import adam_conf, mlp
from tests.framework.memory import federate
from tests.nn.real import rows, run, same, start_runner, state
from tests.release.files import stored_json, unpack
from tests.secureprotol.test_contract import MAKERS, cases
from tests.workloads.files import write_idx

CIPHERS = stored_json("ciphers.json")


@pytest.mark.parametrize("make", cases({name: MAKERS[name] for name in CIPHERS}))
def test_keys_and_ciphertexts(make, request):
    stored = CIPHERS[request.node.callspec.id]
    key, public_key, wire = (
        zlib.decompress(base64.b85decode(stored[name])) for name in ("key", "public_key", "ciphertext")
    )
    cipher, arbiter = make(0, 20, 10), make(0, 20, 10)
    cipher.set_privacy_key(PrivacyKey(key))
    arbiter.set_public_key(public_key)
    assert cipher.decrypt(Ciphertext.from_bytes(wire)).tolist() == stored["sum"]
    assert bytes(cipher.get_privacy_key()) == key
    assert cipher.get_public_key() == arbiter.get_public_key() == public_key


def test_a_site_file_and_its_keys(tmp_path, caplog):
    site = Site.load(unpack("site", tmp_path) / "site.yaml")
    with caplog.at_level("INFO"):
        assert federate(2, sites={0: site, 1: site}).agree(range(2))
    assert site.require_encryption
    assert caplog.text.count("identities are pinned") == 2


def test_a_saved_model_and_a_checkpoint(tmp_path):
    saved = unpack("models", tmp_path) / "each_round"
    conf = adam_conf(mlp(8, 4, 2), 0.01, 16)
    conf["training_args_conf"].update(checkpoint_idx=0, num_train_epochs=2)

    def client(ctx, number, emit):
        runner = start_runner(ctx, conf)
        runner.train(rows(number), None, str(tmp_path / f"resumed{number}"), str(saved / str(number)))
        return state(runner.trainer.model)

    results = run(tmp_path, client, 2)
    assert same([results[0], results[1]])
    for name, unbroken in torch.load(saved / "0/pytorch_model.bin").items():
        assert results[0][name] == pytest.approx(unbroken.numpy(), abs=1e-5)


def test_a_report(tmp_path):
    report = stored_json("report.json")
    write_run_page(report, tmp_path / "report.html")
    assert f"{report['accuracy']:.4f}" in (tmp_path / "report.html").read_text()


def test_a_reproduce_folder_is_written_up_without_running_anything_again(tmp_path):
    study = unpack("study", tmp_path)
    setup = json.loads((study / "raw/study.json").read_text())
    (study / "raw/study.json").write_text(json.dumps({**setup, "machine": machine()}))
    write_idx(tmp_path)
    words = ["reproduce", "--quick", "--out", study, "--cifar10", tmp_path, "--femnist", tmp_path]
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.output.splitlines()[1:] == [f"The report is {study / 'report.html'}"]
    results = json.loads((study / "results.json").read_text())
    assert results["dropout"]["20"] == json.loads((study / "raw/dropout-20.json").read_text())
