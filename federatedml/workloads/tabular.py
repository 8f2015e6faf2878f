"""A workload from the user's own CSV files, one for each client."""

import tempfile
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from fate.arch.dataframe import DataFrame

from federatedml.errors import DataError
from federatedml.kernel import Array
from federatedml.workloads._body import MISSING
from federatedml.workloads._csv import Table, name_key, read_table
from federatedml.workloads._numbers import IS_MISSING, is_number, numeric_columns
from federatedml.workloads.workload import Conf, Rows, RowsDataset, Workload, adam_conf, item, layers, sequence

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


def tabular(files: Files, job_conf: Conf | None = None, is_private: bool = False) -> Workload:
    """With no conf, it fits a small MLP behind a `Standardize`. A job's model gets the features as they are."""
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
    fills_gaps = job_conf is None or "Standardize" in str(job_conf.get("model_conf"))
    inputs, targets, gaps = [], [], 0
    while tables:  # each is let go as soon as it has been copied
        features, target, missing = _arrays(tables.pop(0), names, label, categories, fills_gaps)
        inputs.append(features)
        targets.append(target)
        gaps += missing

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
    elif job_conf is None:
        [recipe["label_mean"]], [recipe["label_scale"]] = _moments([column[:, None] for column in targets[:clients]])
    how = {"label": label, "task": task, "encoding": files.encoding, "fills_gaps": fills_gaps}
    reading = item("federatedml.workloads", "CsvDataset", **how, **recipe)

    conf = job_conf
    if conf is None:
        recipe["mean"], recipe["scale"] = _moments(inputs[:clients])
        given = {"mean": recipe["mean"], "deviation": recipe["scale"]} if is_private else {}
        scaling = item("federatedml.nn", "Standardize", features=(width := inputs[0].shape[1]), **given)
        conf = adam_conf(sequence(scaling, *layers(width, 64, 1 if is_quantity else len(distinct))), 1e-2, 32, task)
    rows = [Rows(x, _targets(y, task, recipe)) for x, y in zip(inputs, targets, strict=True)]
    notes = [f"Filled: {gaps:,} empty cells, each with its column's mean"] if gaps else []
    if job_conf is None:
        notes.insert(
            0, f"Task: {_task_text(files, is_quantity, len(distinct), could_be_other=label not in categories)}"
        )
    if job_conf is None and is_private:
        notes.append("Warning: the features' means and deviations are taken from the files, and count as public")
    data, test = ", ".join(path.name for path in files.train), rows[clients] if files.test else None
    return Workload("your data", data, conf, rows[:clients], test, inputs=recipe, notes=notes, dataset_conf=reading)


class CsvDataset(RowsDataset):
    """For a job's `dataset_conf`: a site's CSV file, read as the simulator read it. That writes these arguments."""

    def __init__(self, label: str, task: str, encoding: str | None, fills_gaps: bool, **recipe: Any) -> None:
        super().__init__()
        self._label, self._task, self._encoding, self.recipe = label, task, encoding, recipe
        self._fills_gaps = fills_gaps

    def load(self, source: Any) -> None:
        """From a path that is bound in Flow, or from a table that was uploaded."""
        if isinstance(source, DataFrame):
            with tempfile.TemporaryDirectory(prefix="flashe-") as folder:
                source.as_pd_df().to_csv(path := Path(folder, "the uploaded table"), index=False)
                return self.load(path)
        table, classes = read_table(Path(source), self._label, self._encoding), self.recipe.get("classes", [])
        table.require(names := self.recipe["columns"])
        texts = {self._label: classes} if classes and isinstance(classes[0], str) else {}
        inputs, labels, _ = _arrays(table, names, self._label, {**self.recipe["one_hot"], **texts}, self._fills_gaps)
        if classes and not texts and (unknown := ~np.isin(labels, classes)).any():
            raise table.fault(int(unknown.argmax()), self._label, "is none of the job's classes")
        self._rows = Rows(inputs, _targets(labels, self._task, self.recipe))
        return None


def _arrays(
    table: Table, names: list[str], label: str, categories: Mapping[str, list[str]], fills_gaps: bool
) -> tuple[Array, Array, int]:
    """The features with NaN for gaps, the label, and how many gaps there are."""
    numeric = [name for name in [*names, label] if name not in categories]
    columns = dict(zip(numeric, numeric_columns(table, numeric), strict=True))
    columns |= {name: _codes(table, name, found) for name, found in categories.items()}
    gaps = 0
    for name, column in columns.items():
        if (count := np.count_nonzero(is_gap := np.isnan(column))) and (name == label or not fills_gaps):
            advice = "" if name == label else ", or begin the job's model with Standardize"
            raise table.fault(int(is_gap.argmax()), name, IS_MISSING + advice)
        gaps += count
    features = np.vstack([_widened(columns[name], categories.get(name)) for name in names], dtype=np.float64).T
    return features if fills_gaps else features.astype(np.float32), columns[label].astype(np.float64), gaps


def _targets(labels: Array, task: str, recipe: Mapping[str, Any]) -> Array:
    if (classes := recipe.get("classes")) and not isinstance(classes[0], str):
        labels = np.searchsorted(classes, labels)
    scaled: Array = (labels - recipe.get("label_mean", 0)) / recipe.get("label_scale", 1)
    return scaled.astype(np.int64) if task == "multi" else scaled.astype(np.float32).reshape(-1, 1)


def _task_text(files: Files, is_quantity: bool, values: int, could_be_other: bool) -> str:
    chosen, other = ("regression", "classification") if is_quantity else ("classification", "regression")
    text = f"{chosen} on the {values} different values of {files.label!r}"
    return f"{text}; if that is wrong, give --task {other}" if could_be_other and not files.task else text


def _require_one_code_page(tables: list[Table]) -> None:
    """A wrong guess at one file's code page would turn its texts into categories of their own."""

    def texts(table: Table) -> set[str]:
        cells = (table.cells(name) for name in table.columns if not table.numbers(name))
        keys = {_text_key(text) for column in cells for text in column.texts if not text.isascii()}
        return {key for key in keys if not is_number(key)}

    if not any(table.is_guessed for table in tables):
        return
    known = {text for table in tables if not table.is_guessed for text in texts(table)}
    for table in tables:
        guessed = texts(table) if table.is_guessed else None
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
    numbers = cells = 0.0
    for table in tables:
        if reading := table.numbers(name):
            count = np.count_nonzero(~np.isnan(next(iter(reading.values()))))
            numbers, cells = numbers + count, cells + count
            continue
        texts, codes = table.cells(name)
        filled = codes[np.array([text.casefold() not in MISSING for text in texts])[codes]]
        if sample := [is_number(texts[code]) for code in filled[:: 1 + len(filled) // 500]]:
            numbers, cells = numbers + len(filled) * sum(sample) / len(sample), cells + len(filled)
    if 2 * numbers >= cells:
        return []
    gaps = MISSING if is_label else {""}  # NA may be North America, and as a category it does no harm if not
    found = sorted({_text_key(text) for table in tables[:clients] for text in table.cells(name).texts} - gaps)
    if len(found) > (cells // 2 + 2 if is_label else _MOST_CATEGORIES):
        raise tables[0].fault(
            0, name, f"is one of {len(found)} different texts, too many for categories: remove the column"
        )
    return found


def _codes(table: Table, name: str, categories: list[str]) -> Array:
    code_of, cells = {category: code for code, category in enumerate(categories)}, table.cells(name)
    known = [code_of.get(_text_key(text), np.nan if text.casefold() in MISSING else -1) for text in cells.texts]
    codes: Array = np.array(known, float)[cells.codes]
    if (is_unseen := codes < 0).any():
        raise table.fault(
            int(is_unseen.argmax()), name, "is in no client's file (if its letters look wrong, give --encoding)"
        )
    return codes


def _widened(column: Array, categories: list[str] | None) -> Array:
    """A row for each feature that it makes."""
    if categories is None:
        return column[None]
    return np.where(np.isnan(column), np.nan, column == np.arange(len(categories))[:, None])


def _moments(parts: list[Array]) -> tuple[list[float], list[float]]:
    """Of each column over all clients' rows, as `Standardize` will find them."""
    means, scales = [], []
    for pieces in zip(*(part.T for part in parts), strict=True):
        values = (column := np.concatenate(pieces))[~np.isnan(column)]
        mean, spread = (float(values.mean()), float(values.std())) if len(values) else (0.0, 0.0)
        means.append(mean)
        scales.append(spread if spread > 1e-13 * abs(mean) else 1.0)
    return means, scales
