"""The built-in examples: scikit-learn's digits, an MLP on Fashion-MNIST, and the paper's three models."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits

from federatedml.checks import choice
from federatedml.errors import ConfigError, DataError
from federatedml.workloads._images import read_images
from federatedml.workloads._shakespeare import read_shakespeare
from federatedml.workloads.workload import (
    Rows,
    RowsDataset,
    Workload,
    adam_conf,
    deal,
    item,
    layers,
    mlp,
    sample,
    sequence,
)

_PAPER_MODELS = {"cnn": ("CNN", 5e-4), "resnet20": ("ResNet20", 1e-4), "gru": ("GRU", 1e-2)}
_IMAGE_INPUTS = {"cnn": (1, 28, 62), "resnet20": (3, 32, 10), "mlp": (1, 28, 10)}  # channels, side, classes
_TEXT_ROW = 64


@dataclass(frozen=True)
class Split:
    """How an example's data is shared out."""

    clients: int | None = None
    samples: int | None = None  # at most, for each client
    test_samples: int | None = None
    non_iid: bool = False
    seed: int = 0


def example(name: str, folder: Path | None, split: Split) -> Workload:
    rng = np.random.default_rng(split.seed)
    if choice("--example", name, ["digits", "mlp", *_PAPER_MODELS]) == "digits":
        data, (train, test) = "scikit-learn's digits", _digits(folder)
        conf = adam_conf(mlp(64, 128, 10), 1e-2, 32)
        shards = deal(train, split.clients or 5, rng, split.non_iid)
    elif name == "mlp":
        data, train, test = _image_rows(name, folder)
        conf = adam_conf(sequence(item("torch.nn", "Flatten"), *layers(784, 128, 10)), 1e-3, 32)
        shards = deal(train, split.clients or 10, rng, split.non_iid)
    else:
        model, rate = _PAPER_MODELS[name]
        conf = adam_conf(item("federatedml.workloads", model), rate, 128, "causal_lm" if name == "gru" else "multi")
        if name == "gru":
            data, (shards, test) = "Shakespeare", _plays(folder, split, rng)
        else:
            data, train, test = _image_rows(name, folder)
            shards = deal(train, split.clients or 10, rng, split.non_iid)
    if split.non_iid:
        data += ", non-IID"
    if split.samples:
        data += f", at most {split.samples} rows a client"
    shards = [sample(shard, split.samples, rng) for shard in shards]
    seconds = 10 if name == "digits" else 30 + sum(map(len, shards)) / 100
    on_flow = None if name == "digits" else item("federatedml.workloads", "ExampleDataset", example=name)
    test = sample(test, split.test_samples, rng)
    return Workload(name, data, conf, shards, test, round_seconds=seconds, dataset_conf=on_flow)


class ExampleDataset(RowsDataset):
    """The training rows of one of the examples, for a job's `dataset_conf`. It reads them from a path bound in Flow.

    Args:
        example: `"mlp"`, `"cnn"`, `"resnet20"` or `"gru"`. Or `"text"`, which reads any file as rows of 64 bytes, for
            a language model that works out its own loss.
        samples: The most rows to take.

    Raises:
        ConfigError: There is no such example.
        DataError: The files cannot be read.

    Example:
        dataset_conf: {module_name: federatedml.workloads, item_name: ExampleDataset, kwargs: {example: cnn}}
    """

    def __init__(self, example: str, samples: int | None = None) -> None:
        super().__init__()
        self._example, self._samples = choice("example", example, [*_PAPER_MODELS, "mlp", "text"]), samples

    def load(self, path: str) -> None:
        """Reads the rows from that file or folder."""
        if self._example == "gru":
            rows = _joined(read_shakespeare(Path(path)))
        elif self._example == "text":
            tokens = np.fromfile(path, np.uint8).astype(np.int64)
            tokens = tokens[: len(tokens) - len(tokens) % _TEXT_ROW].reshape(-1, _TEXT_ROW)
            rows = Rows(tokens, tokens)
        else:
            _, rows, _ = _image_rows(self._example, Path(path))
        self._rows = rows.take(slice(self._samples))

    def __getitem__(self, index: int) -> Any:
        inputs, targets = self._rows[index]
        return {"input_ids": inputs, "labels": targets} if self._example == "text" else (inputs, targets)


def _digits(folder: Path | None) -> tuple[Rows, Rows]:
    if folder is not None:
        raise ConfigError("the digits example reads no --data-dir: choose --example mlp, cnn, resnet20 or gru")
    pixels, labels = load_digits(return_X_y=True)
    return _hold_out(Rows((pixels / 16).astype(np.float32), labels.astype(np.int64)), 5)


def _plays(folder: Path | None, split: Split, rng: np.random.Generator) -> tuple[list[Rows], Rows]:
    """A tenth of each file is held out. Files are the clients, which are non-IID as they come."""
    parts = [_hold_out(rows, 10) for rows in read_shakespeare(folder)]
    shards, clients = [train for train, _ in parts], split.clients or max(2, len(parts))
    if clients > len(shards):
        shards = deal(_joined(shards), clients, rng)
    return [_joined(shards[client::clients]) for client in range(clients)], _joined([test for _, test in parts])


def _image_rows(name: str, folder: Path | None) -> tuple[str, Rows, Rows]:
    images, (channels, side, classes) = read_images(folder), _IMAGE_INPUTS[name]
    if (highest := max(images.train[1].max(), images.test[1].max())) >= classes:
        raise DataError(f"{name} tells {classes} classes apart, and {images.name} has a label of {highest}")
    prepare = partial(_fit_image, channels=channels, side=side)
    return images.name, Rows(*images.train, prepare), Rows(*images.test, prepare)


def _fit_image(pixels: torch.Tensor, channels: int, side: int) -> torch.Tensor:
    """Scale to [0, 1], and pad or crop about the centre to what the model takes."""
    image = pixels / 255
    if len(image) > channels:
        image = image.mean(0, keepdim=True)
    rows, columns = side - image.shape[1], side - image.shape[2]
    if rows or columns:
        image = torch.nn.functional.pad(image, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))
    return image.expand(channels, side, side)


def _hold_out(rows: Rows, one_in: int) -> tuple[Rows, Rows]:
    """The same rows whatever the seed, so that runs compare."""
    order, held = np.random.default_rng(0).permutation(len(rows)), max(1, len(rows) // one_in)
    return rows.take(order[held:]), rows.take(order[:held])


def _joined(parts: list[Rows]) -> Rows:
    return Rows(np.concatenate([part.inputs for part in parts]), np.concatenate([part.targets for part in parts]))
