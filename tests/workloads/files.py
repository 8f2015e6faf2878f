"""Small data sets in the real formats."""

import gzip
import json
import struct

import numpy as np


def write_plays(folder, files=2, rows=40):
    rng = np.random.default_rng(0)
    for file in range(files):
        tokens = (rng.integers(0, 82, (rows, 1)) + np.arange(81)) % 82 + 1
        tokens[:, 70:] = 0
        header = ",".join(["id", *(f"x{place}" for place in range(1, 82))])
        np.savetxt(
            folder / f"{file}.csv", np.column_stack([np.arange(rows), tokens]), "%d", ",", header=header, comments=""
        )
    return folder


def pictures(count, channels, side):
    return np.random.default_rng(count).integers(0, 256, (count, channels, side, side), np.uint8), np.arange(count) % 10


def write_cifar(folder):
    (folder := folder / "cifar-10-batches-bin").mkdir()
    for name, count in (("data_batch_1", 12), ("data_batch_2", 8), ("test_batch", 5)):
        images, labels = pictures(count, 3, 32)
        (folder / f"{name}.bin").write_bytes(
            b"".join(bytes([y]) + x.tobytes() for x, y in zip(images, labels, strict=True))
        )


def write_femnist(folder):
    for part, counts in (("train", (12, 8)), ("test", (5,))):
        drawn = {f"f{count:04}": pictures(count, 1, 28) for count in counts}
        data = {name: {"x": (x.reshape(-1, 784) / 255).tolist(), "y": y.tolist()} for name, (x, y) in drawn.items()}
        (folder / part).mkdir()
        (folder / part / "all_data_0.json").write_text(
            json.dumps({"users": list(data), "num_samples": counts, "user_data": data})
        )


def write_idx(folder):
    for name, counts, pack, suffix in (("train", (12, 8), gzip.compress, ".gz"), ("t10k", (5,), bytes, "")):
        images, labels = (
            np.concatenate(part) for part in zip(*(pictures(count, 1, 28) for count in counts), strict=True)
        )
        header = struct.pack(">IIII", 0x803, len(images), 28, 28)
        (folder / f"{name}-images-idx3-ubyte{suffix}").write_bytes(pack(header + images.tobytes()))
        (folder / f"{name}-labels-idx1-ubyte{suffix}").write_bytes(
            pack(struct.pack(">II", 0x801, len(labels)) + bytes(labels.tolist()))
        )
