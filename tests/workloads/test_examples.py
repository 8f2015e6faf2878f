import numpy as np
import pytest
import torch

from federatedml import DataError
from federatedml.nn.conf import RunnerConf
from federatedml.workloads import CNN, GRU, ResNet20, _images
from federatedml.workloads._images import read_images
from federatedml.workloads.examples import Split, example
from federatedml.workloads.held_out import score
from federatedml.workloads.workload import Rows
from tests.workloads.files import pictures, write_cifar, write_femnist, write_idx, write_plays

FORMATS = [(write_cifar, 3, 32), (write_femnist, 1, 28), (write_idx, 1, 28)]


@pytest.mark.parametrize(("model", "parameters"), [(CNN, 1_206_590), (GRU, 655_187), (ResNet20, 272_474)])
def test_the_papers_parameter_counts(model, parameters):
    assert sum(parameter.numel() for parameter in model().parameters()) == parameters


@pytest.mark.parametrize(("write", "channels", "side"), FORMATS)
def test_image_formats_are_read_exactly_and_fit_both_models(write, channels, side, tmp_path):
    write(tmp_path)
    images = read_images(tmp_path)
    assert (images.train[0] == np.concatenate([pictures(count, channels, side)[0] for count in (12, 8)])).all()
    assert images.train[1].tolist() == [*range(10), 0, 1, *range(8)]
    assert (images.test[0] == pictures(5, channels, side)[0]).all()
    for name, classes in (("cnn", 62), ("resnet20", 10)):
        workload = example(name, tmp_path, Split(2, samples=7))
        assert list(map(len, workload.shards)) == [7, 7]
        assert RunnerConf.parse(workload.runner_conf).new_model()(workload.shards[0][0][0][None]).shape == (1, classes)


@pytest.mark.parametrize("write", [write_cifar, write_femnist, write_idx])
def test_a_file_that_is_cut_short_is_named(write, tmp_path):
    write(tmp_path)
    victim = sorted(path for path in tmp_path.rglob("*") if path.is_file())[-1]
    victim.write_bytes(victim.read_bytes()[:-9])
    with pytest.raises(DataError, match=victim.name):
        read_images(tmp_path)


def test_missing_data_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setattr(_images, "FASHION_MNIST", tmp_path / "absent")
    for name, folder, advice in [
        ("cnn", None, "apt-get install"),
        ("cnn", tmp_path, "data_batch"),
        ("gru", None, "SamuelGong"),
    ]:
        with pytest.raises(DataError, match=advice):
            example(name, folder, Split())


@pytest.mark.extras
def test_fashion_mnist_is_the_default():
    workload = example("cnn", None, Split())
    assert (workload.data, list(map(len, workload.shards)), len(workload.test)) == (
        "Fashion-MNIST",
        [6000] * 10,
        10_000,
    )


def test_shakespeare_targets_are_the_next_tokens(tmp_path):
    write_plays(tmp_path, files=4)
    assert [list(map(len, example("gru", tmp_path, Split(n)).shards)) for n in (None, 2, 6)] == [
        [36] * 4,
        [72] * 2,
        [24] * 6,
    ]
    inputs, targets = example("gru", tmp_path, Split()).shards[0][0]
    assert inputs.shape == (80,)
    assert torch.equal(inputs[1:], targets[:-1])
    (tmp_path / "0.csv").write_text((tmp_path / "0.csv").read_text().replace(",0\n", ",83\n", 1))
    with pytest.raises(DataError, match=r"0.csv, row 2, column 'x81'"):
        example("gru", tmp_path, Split())


def test_a_non_iid_split_skews_classes_and_loses_no_row():
    def skew(non_iid):
        shards = example("digits", None, Split(5, non_iid=non_iid)).shards
        assert sum(map(len, shards)) == 1438
        return np.std([np.bincount(shard.targets, minlength=10) / len(shard) for shard in shards])

    assert skew(True) > 3 * skew(False)


def test_padding_does_not_count_toward_accuracy():
    logits = np.eye(3, dtype=np.float32)[[[1, 1, 0, 0]]].transpose(0, 2, 1)
    assert score(torch.nn.Identity(), Rows(logits, np.array([[1, 2, 0, 0]])), "causal_lm") == {"accuracy": 0.5}
