"""The files that releases 0b282c4 and 7ec83be stored."""

import json
import tarfile
from pathlib import Path

STORED = Path(__file__).with_name("stored")


def unpack(name, folder):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / name


def stored_json(name):
    return json.loads((STORED / name).read_text())


def fields(value, path=""):
    """Every key of a JSON document, with the keys that lead to it."""
    if isinstance(value, list):
        return {field for item in value for field in fields(item, path)}
    if isinstance(value, dict):
        return {field for key, item in value.items() for field in {f"{path}/{key}", *fields(item, f"{path}/{key}")}}
    return set()
