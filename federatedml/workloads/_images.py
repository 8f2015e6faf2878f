"""Readers for CIFAR-10's binary files, LEAF's FEMNIST and IDX files. Images come out as uint8 (n, c, h, w)."""

import gzip
import json
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from federatedml.errors import DataError
from federatedml.kernel import Array

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
_CIFAR_RECORD = 1 + 3 * 32 * 32

Labelled = tuple[Array, Array]


@dataclass(frozen=True)
class Images:
    name: str
    train: Labelled
    test: Labelled


def read_images(folder: Path | None) -> Images:
    if folder is None:
        if not FASHION_MNIST.is_dir():
            raise DataError(
                "there are no images to train on: run `apt-get install dataset-fashion-mnist`, or give --data-dir a "
                "folder of IDX files, CIFAR-10's binary version or LEAF's FEMNIST"
            )
        folder = FASHION_MNIST
    formats: list[tuple[str, str, str, Callable[[Path], Labelled]]] = [
        ("CIFAR-10", "**/data_batch_*.bin", "**/test_batch.bin", _read_cifar),
        ("FEMNIST", "**/train/*.json", "**/test/*.json", _read_femnist),
        (
            "Fashion-MNIST" if "fashion" in str(folder).lower() else "IDX images",
            "*train-images*",
            "*t[1e][0s][kt]-images*",
            _read_idx_pair,
        ),
    ]
    for name, train_pattern, test_pattern, read in formats:
        if train := _once_each(folder, train_pattern):
            if not (test := _once_each(folder, test_pattern)):
                raise DataError(f"{folder} has {train[0].name}, but not the test files of {name}")
            return Images(name, _joined(list(map(read, train))), _joined(list(map(read, test))))
    raise DataError(
        f"{folder} holds no images that can be read. It takes data_batch_*.bin and test_batch.bin (the binary version "
        "of CIFAR-10), train/*.json and test/*.json (made by LEAF's preprocess.sh for FEMNIST), or "
        "train-images-idx3-ubyte and its three companions"
    )


def _once_each(folder: Path, pattern: str) -> list[Path]:
    """A file and its gzipped copy count once."""
    return sorted(
        {
            path.with_name(path.name.removesuffix(".gz")): path for path in folder.glob(pattern) if path.is_file()
        }.values()
    )


def _joined(parts: list[Labelled]) -> Labelled:
    return np.concatenate([images for images, _ in parts]), np.concatenate([labels for _, labels in parts]).astype(
        np.int64
    )


def _contents(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if path.suffix == ".gz" else data
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"cannot read {path}: {error}") from None


def _read_cifar(path: Path) -> Labelled:
    data = np.frombuffer(_contents(path), np.uint8)
    if not len(data) or len(data) % _CIFAR_RECORD:
        raise DataError(f"{path} is cut short: CIFAR-10's records have {_CIFAR_RECORD} bytes each")
    records = data.reshape(-1, _CIFAR_RECORD)
    return records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0]


def _read_femnist(path: Path) -> Labelled:
    data = _contents(path)
    try:
        writers = json.loads(data)["user_data"].values()
        pixels = np.array([image for writer in writers for image in writer["x"]], np.float32)
        labels = np.array([label for writer in writers for label in writer["y"]], np.int64)
        return np.rint(pixels * 255).astype(np.uint8).reshape(len(labels), 1, 28, 28), labels
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(
            f"{path} is not LEAF's FEMNIST: user_data with, for each writer, x (784 pixels each) and y"
        ) from None


def _read_idx_pair(path: Path) -> Labelled:
    labels_path = path.with_name(path.name.replace("images", "labels").replace("idx3", "idx1"))
    images, labels = _read_idx(path, 3), _read_idx(labels_path, 1)
    if len(images) != len(labels):
        raise DataError(f"{path} has {len(images)} images, but {labels_path.name} has {len(labels)} labels")
    return images[:, None], labels


def _read_idx(path: Path, axes: int) -> Array:
    data, start = _contents(path), 4 + 4 * axes
    shape = [int.from_bytes(data[at : at + 4], "big") for at in range(4, start, 4)]
    if data[:4] != bytes([0, 0, 8, axes]) or len(data) != start + math.prod(shape):
        raise DataError(f"{path} is cut short, or is not an IDX file of bytes with {axes} axes")
    return np.frombuffer(data, np.uint8, offset=start).reshape(shape)
