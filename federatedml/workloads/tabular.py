"""A workload from the user's own CSV files, one for each client."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from federatedml.errors import DataError
from federatedml.kernel import Array
from federatedml.workloads._csv import Table, name_key, read_table
from federatedml.workloads._numbers import IS_MISSING, MISSING, is_number, numeric_columns
from federatedml.workloads.workload import Conf, Rows, Workload, adam_conf, mlp

_IDS = ("id", "sid", "sample_id")
_MOST_CATEGORIES = 100
_MOST_NUMBERED_CLASSES = 30  # a label with more distinct whole numbers is a quantity


@dataclass(frozen=True)
class Files:
    train: Sequence[Path]
    test: Path | None
    label: str
    encoding: str | None = None
    task: str | None = None  # classification or regression; None to judge by the label


def tabular(files: Files, job_conf: Conf | None = None) -> Workload:
    """With no conf, it standardizes the features and fits a small MLP. A job's model gets them as they are."""
    tables = [read_table(path, files.label, files.encoding) for path in [*files.train, *filter(None, [files.test])]]
    _require_one_code_page(tables)
    label, clients = name_key(files.label), len(files.train)
    names = _feature_names(tables[:clients], label)
    for table in tables:
        table.require(names)
    if job_conf is None:
        names.sort()  # so that the order of the columns cannot matter
    categories = {
        name: found for name in [*names, label] if (found := _categories(tables, name, clients, name == label))
    }
    numeric = [name for name in [*names, label] if name not in categories]
    values = [dict(zip(numeric, numeric_columns(table, numeric), strict=True)) for table in tables]
    for table, columns in zip(tables, values, strict=True):
        columns.update({name: _codes(table, name, found) for name, found in categories.items()})
    inputs = [np.column_stack([_widened(columns[name], categories.get(name)) for name in names]) for columns in values]
    targets = [columns[label] for columns in values]

    distinct = np.unique(np.concatenate(targets))
    if len(distinct) < 2:
        raise DataError(f"the label column {files.label!r} has the same value in every row")
    is_quantity = label not in categories and (len(distinct) > _MOST_NUMBERED_CLASSES or (distinct % 1).any())
    if files.task == "regression" and label in categories:
        raise DataError(f"--task regression needs numbers, and the label column {files.label!r} holds text")
    if files.task:
        is_quantity = files.task == "regression"
    own_task = "regression" if is_quantity else "multi"
    task = job_conf.get("task_type", "binary") if job_conf else own_task
    recipe: Conf = {"columns": names, "one_hot": {name: categories[name] for name in names if name in categories}}
    if task == "binary" and len(distinct) > 2:
        raise DataError(
            f"the job's task_type is binary, but the label column {files.label!r} has {len(distinct)} values"
        )
    if task in ("binary", "multi") and (job_conf is None or task == "binary" or label in categories):
        recipe["classes"] = categories.get(label) or distinct.tolist()
        targets = [distinct.searchsorted(column) for column in targets]
    if job_conf is None:
        inputs, recipe["mean"], recipe["scale"] = _standardized(inputs, clients)
        if task == "regression":
            targets, recipe["label_mean"], recipe["label_scale"] = _standardized(targets, clients)

    rows = [
        Rows(x.astype(np.float32), y.astype(np.int64) if task == "multi" else y.astype(np.float32).reshape(-1, 1))
        for x, y in zip(inputs, targets, strict=True)
    ]
    model = mlp(inputs[0].shape[1], 64, 1 if task == "regression" else len(distinct))
    conf = job_conf or adam_conf(model, 1e-2, 32, task)
    test = rows[clients] if files.test else None
    data = ", ".join(path.name for path in files.train)
    guess = "" if job_conf else _task_text(files, is_quantity, len(distinct), could_be_other=label not in categories)
    return Workload("your data", data, conf, rows[:clients], test, inputs=recipe, task=guess)


def _task_text(files: Files, is_quantity: bool, values: int, could_be_other: bool) -> str:
    chosen, other = ("regression", "classification") if is_quantity else ("classification", "regression")
    text = f"{chosen} on the {values} different values of {files.label!r}"
    return f"{text}; if that is wrong, give --task {other}" if could_be_other and not files.task else text


def _require_one_code_page(tables: list[Table]) -> None:
    """A wrong guess at one file's code page would turn its texts into categories of their own."""

    def texts(table: Table) -> set[str]:
        return {_text_key(cell) for column in table.columns.values() for cell in set(column) if not cell.isascii()}

    known = {text for table in tables if not table.is_guessed for text in texts(table) if not is_number(text)}
    for table in tables:
        guessed = {text for text in texts(table) if not is_number(text)} if table.is_guessed else None
        if known and guessed and not known & guessed:
            raise DataError(f"{table.path} is in a code page that reads as {min(guessed)!r}: name it with --encoding")


def _feature_names(tables: list[Table], label: str) -> list[str]:
    first = [name for name in tables[0].columns if name != label and name not in _IDS]
    if not first:
        raise DataError(f"{tables[0].path} has no column to learn from, beside its id and label")
    for table in tables[1:]:
        table.require(first)
        if extra := [name for name in table.columns if name not in (*first, label, *_IDS)]:
            raise DataError(f"{table.path} has a column {extra[0]!r}, which {tables[0].path} lacks: add or remove it")
    return first


def _text_key(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).removesuffix(".")


def _categories(tables: list[Table], name: str, clients: int, is_label: bool) -> list[str]:
    """The values of a column of text, or nothing if most of it is numbers."""
    cells = [cell for table in tables for cell in table.columns[name] if cell.casefold() not in MISSING]
    sample = cells[:: 1 + len(cells) // 500]
    if 2 * sum(map(is_number, sample)) >= len(sample):
        return []
    found = sorted({_text_key(cell) for table in tables[:clients] for cell in table.columns[name]} - MISSING)
    if len(found) > (len(cells) // 2 + 2 if is_label else _MOST_CATEGORIES):
        raise tables[0].fault(
            0, name, f"is one of {len(found)} different texts, too many for categories: remove the column"
        )
    return found


def _codes(table: Table, name: str, categories: list[str]) -> Array:
    code_of = {category: code for code, category in enumerate(categories)}
    codes = np.array([code_of.get(_text_key(cell), -1) for cell in table.columns[name]])
    if codes.min() < 0:
        row = int(codes.argmin())
        unseen = "is in no client's file (if its letters look wrong, give --encoding)"
        raise table.fault(row, name, IS_MISSING if table.columns[name][row].casefold() in MISSING else unseen)
    return codes


def _widened(column: Array, categories: list[str] | None) -> Array:
    return column if categories is None else np.eye(len(categories))[column]


def _standardized(parts: list[Array], clients: int) -> tuple[list[Array], object, object]:
    """By the moments of all clients' rows together. Real sites would agree on these beforehand."""
    pooled = np.concatenate(parts[:clients])
    mean, spread = pooled.mean(axis=0), pooled.std(axis=0)
    scale = np.where(spread > 1e-12 * np.abs(mean), spread, 1)
    return [(part - mean) / scale for part in parts], mean.tolist(), scale.tolist()
