"""Finds a trained model, its job conf and its columns: in the simulator's folder, or in what Flow gives out."""

import json
import posixpath
import re
import shutil
import tarfile
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, cast

import yaml

from federatedml.deploy.job import read_tasks
from federatedml.documents import read_yaml
from federatedml.errors import ConfigError, FormatError
from federatedml.tables import COLUMNS_FILE, Recipe, load_columns, name_key

MODEL_FILE = "pytorch_model.bin"
_FLOWS_META = ".meta.yaml"


@dataclass(frozen=True)
class SavedModel:
    """All that scoring needs, found without torch or FATE."""

    weights: Path
    conf: dict[str, Any] | None  # a `runner_conf`; None for the small MLP of a simulator that wrote no job file
    recipe: Recipe | None  # None if it does not have its columns' names
    moments: tuple[list[float], list[float]] | None = None  # to standardize by, as that MLP does not do it itself


@contextmanager
def opening(path: Path) -> Iterator[SavedModel]:
    """From a folder, or from Flow's archive of one."""
    with folder_with(path, [MODEL_FILE], (COLUMNS_FILE, f"*{_FLOWS_META}")) as folder:
        yield _read(folder, path)


@contextmanager
def folder_with(path: Path, weights: Collection[str], others: Collection[str]) -> Iterator[Path]:
    """The folder of the weights' file that `path` is, or else the only one under it that has such files.

    Both collections are of patterns. Of an archive, only the files that match are unpacked.
    """
    if not path.exists():
        raise ConfigError(f"there is no model at {path}")
    if path.is_file() and _matches(path.name, weights):
        yield path.parent
        return
    with tempfile.TemporaryDirectory(prefix="flashe-") as scratch:
        top = path if path.is_dir() else Path(scratch)
        if not path.is_dir():
            _unpack(path, top, weights, others)
        files = (file for pattern in weights for file in top.rglob(pattern))
        found = sorted({file.parent for file in files if not _is_checkpoint(file.relative_to(top))})
        if not found:
            raise ConfigError(f"{path} holds no {' or '.join(weights)}")
        if len(found) > 1:
            raise ConfigError(f"there is a model in both {found[0]} and {found[1]}: name the weights' file")
        yield found[0]


def _unpack(path: Path, folder: Path, weights: Collection[str], others: Collection[str]) -> None:
    """Under no path that the archive chooses. A name may come once, or one copy could be checked and another used."""
    seen, homes, patterns = set(), set(), (*weights, *others)
    try:
        with tarfile.open(path) as archive:
            for member in (member for member in archive if not member.isdir()):
                name = PurePosixPath(posixpath.normpath(member.name.lstrip("/")))
                if not (member.isfile() or member.islnk()) or name in seen:
                    raise FormatError(
                        f"{path} could unpack to other files than it seems to hold, as {member.name!r} is repeated "
                        "or is a symbolic link: unpack it, and name the folder"
                    )
                seen.add(name)
                if _matches(name.name, patterns) and not _is_checkpoint(name) and (data := archive.extractfile(member)):
                    if (folder / name.name).exists():
                        raise FormatError(f"{path} holds {name.name} twice")
                    homes |= {name.parent} if _matches(name.name, weights) else set()
                    with (folder / name.name).open("wb") as file:
                        shutil.copyfileobj(data, file)
            _require_end(archive)
    except (tarfile.TarError, EOFError, KeyError):  # the last for a hard link to nothing
        raise FormatError(f"{path} is neither a model's folder nor a whole tar archive of one") from None
    if len(homes) > 1:
        raise FormatError(f"{path} holds weights in two folders: unpack it, and name one")


def _require_end(archive: tarfile.TarFile) -> None:
    """Python stops at a damaged header as if it were the end, and other programs read on."""
    stream = cast(IO[bytes], archive.fileobj)
    stream.seek(archive.offset)
    while rest := stream.read(2**20):
        if rest.strip(b"\0"):
            raise tarfile.ReadError


def _matches(name: str, patterns: Collection[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _is_checkpoint(path: PurePath) -> bool:
    return any(re.fullmatch(r"(tmp-)?checkpoint-\d+|flashe_recovery", part) for part in path.parts[:-1])


def _read(folder: Path, given: Path) -> SavedModel:
    weights = folder / MODEL_FILE
    if (conf := _conf_in(folder)) is None:
        return _from_report(weights, given)
    if recipe := Recipe.in_job(conf):
        return SavedModel(weights, conf, recipe)
    if conf.get("dataset_conf"):
        raise ConfigError(
            f"{given} reads its rows with {conf['dataset_conf'].get('item_name')}: score it by a job on Flow"
        )
    report = _report_in(folder)
    if inputs := report.get("inputs"):
        recipe = Recipe.of(inputs)
    elif columns := load_columns(folder):
        recipe = Recipe(list(map(name_key, columns)))
    elif report:
        raise ConfigError(f"{given} was trained on an example, and not on CSV files")
    fills_gaps = "Standardize" in str(conf.get("model_conf"))
    return SavedModel(weights, conf, recipe and replace(recipe, fills_gaps=fills_gaps))


def _conf_in(folder: Path) -> dict[str, Any] | None:
    for meta in folder.glob(f"*{_FLOWS_META}"):
        try:
            return dict(read_yaml(meta)["metadata"]["runner_conf"])
        except (yaml.YAMLError, KeyError, TypeError):
            raise FormatError(f"{meta.name} does not have the model's runner_conf") from None
    for job in filter(Path.exists, [folder / "simulated-job.yaml", folder / "job.yaml"]):
        if tasks := read_tasks(job):
            return dict(tasks[0].parameters[tasks[0].parties.clients[0]]["runner_conf"])
    return None


def _report_in(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes())) if (path := folder / "report.json").exists() else {}
    except (ValueError, TypeError):
        raise FormatError(f"{path} is damaged") from None


def _from_report(weights: Path, given: Path) -> SavedModel:
    if "mean" not in (inputs := _report_in(weights.parent).get("inputs") or {}):
        raise ConfigError(f"{given} does not say what model it is: put the job file that trained it there, as job.yaml")
    recipe = Recipe.of({**inputs, "task": "multi" if "classes" in inputs else "regression"})
    return SavedModel(weights, None, replace(recipe, fills_gaps=True), (inputs["mean"], inputs["scale"]))
