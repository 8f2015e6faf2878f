"""A workload from the user's own CSV files, one for each client."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from federatedml.errors import ConfigError, DataError
from federatedml.kernel import Array
from federatedml.nn.scoring import table_of
from federatedml.tables import ID_COLUMNS, MISSING, Recipe, Table, is_number, name_key, read_table, text_key
from federatedml.workloads.logistic import logistic_conf
from federatedml.workloads.workload import Conf, Rows, RowsDataset, Workload, adam_conf, item, layers, sequence

_MOST_CATEGORIES = 100
_LISTED_FEATURES = 20
_FEWEST_IDS = 100  # among fewer rows, many columns differ in each
_MOST_NUMBERED_CLASSES = 30  # a label with more distinct whole numbers is a quantity


@dataclass(frozen=True)
class Files:
    train: Sequence[Path]
    test: Path | None
    label: str
    encoding: str | None = None
    task: str | None = None  # classification or regression; None to judge by the label
    model: str | None = None  # mlp or logistic
    id_column: str | None = None  # if it has none of the usual names


def tabular(files: Files, job_conf: Conf | None = None, is_private: bool = False) -> Workload:
    """With no conf, it fits a small model behind a `Standardize`. A job's model gets the features as they are."""
    tables = [read_table(path, files.label, files.encoding) for path in [*files.train, *filter(None, [files.test])]]
    _require_one_code_page(tables)
    label, clients = name_key(files.label), len(files.train)
    names = _feature_names(tables[:clients], label, files.id_column)
    for table in tables:
        table.require(names)
    if job_conf is None:
        names.sort()  # so that the order of the columns cannot matter
    one_hot = {name: found for name in names if (found := _categories(tables, name, clients, is_label=False))}
    texts = _categories(tables, label, clients, is_label=True)
    fills_gaps = job_conf is None or "Standardize" in str(job_conf.get("model_conf"))
    recipe = Recipe(names, label, encoding=files.encoding, fills_gaps=fills_gaps, one_hot=one_hot, classes=texts)
    inputs, labels = [], []
    while tables:  # each is let go as soon as it has been copied
        inputs.append(recipe.features(tables[0]))
        labels.append(recipe.labels(tables.pop(0)))

    distinct = np.unique(np.concatenate(labels))
    task = _task(files, job_conf, distinct, is_text=bool(texts))
    known: Conf = {"columns": names, "one_hot": one_hot}
    if task in ("binary", "multi") and (job_conf is None or task == "binary" or texts):
        known["classes"] = texts or distinct.tolist()
    elif job_conf is None:
        [known["label_mean"]], [known["label_scale"]] = _moments([column[:, None] for column in labels[:clients]])
    how = {"label": label, "task": task, "encoding": files.encoding, "fills_gaps": fills_gaps}
    recipe, reading = replace(recipe, task=task, **known), item("federatedml.workloads", "CsvDataset", **how, **known)
    rows = [Rows(x, recipe.targets(y)) for x, y in zip(inputs, labels, strict=True)]

    gaps, conf = sum(map(recipe.gaps, inputs)), job_conf
    notes = [f"Filled: {gaps:,} empty cells, each with its column's mean"] if gaps else []
    if conf is None:
        known["mean"], known["scale"] = _moments(inputs[:clients])
        given = {"mean": known["mean"], "deviation": known["scale"]} if is_private else {}
        conf = _own_conf(files.model, recipe, given, rows=sum(map(len, inputs[:clients])))
        notes.insert(0, f"Task: {_task_text(files, task == 'regression', len(distinct), could_be_other=not texts)}")
        if is_private:
            notes.append("Warning: the features' means and deviations are taken from the files, and count as public")
    notes += _feature_notes(recipe, inputs[:clients])
    data, test = ", ".join(path.name for path in files.train), rows[clients] if files.test else None
    return Workload("your data", data, conf, rows[:clients], test, inputs=known, notes=notes, dataset_conf=reading)


class CsvDataset(RowsDataset):
    """A site's CSV file, for a job's `dataset_conf`. The simulator writes these arguments into its `job.yaml`.

    Args:
        label: The name of the label's column.
        task: `"binary"`, `"multi"` or `"regression"`.
        encoding: The file's code page, if it is not Unicode.
        fills_gaps: Whether empty cells are allowed, which takes a model that begins with `Standardize`.
        recipe: The model's `columns` in order. Also, where they apply, the `one_hot` categories of each text column,
            the label's `classes`, and a regression's `label_mean` and `label_scale`.

    Raises:
        ConfigError: `columns` is missing.
        DataError: The file lacks a column, or a cell cannot be read.

    Example:
        >>> rows = CsvDataset("y", "binary", None, False, columns=["x0", "x1"], classes=[0, 1])
        >>> rows.load("examples/data/guest.csv")
        >>> len(rows)
        190
    """

    def __init__(self, label: str, task: str, encoding: str | None, fills_gaps: bool, **recipe: Any) -> None:
        super().__init__()
        self.recipe = recipe
        self._recipe = Recipe.of(
            {**recipe, "label": label, "task": task, "encoding": encoding, "fills_gaps": fills_gaps}
        )

    def load(self, source: Any) -> None:
        """Reads the rows from a path that is bound in Flow, or from a table that was uploaded."""
        recipe = self._recipe
        with table_of(source) as path:
            table = read_table(path, recipe.label, recipe.encoding)
            self._rows = Rows(recipe.features(table), recipe.targets(recipe.labels(table)))


def _task(files: Files, job_conf: Conf | None, distinct: Array, is_text: bool) -> str:
    """As a job's `task_type`, from the label's different values."""
    column = f"the label column {files.label!r}"
    if len(distinct) < 2:
        raise DataError(f"{column} has the same value in every row")
    if job_conf is not None:
        if (task := str(job_conf.get("task_type", "binary"))) == "binary" and len(distinct) > 2:
            raise DataError(f"the job's task_type is binary, but {column} has {len(distinct)} values")
        return task
    if files.task == "regression" and is_text:
        raise DataError(f"--task regression needs numbers, and {column} holds text")
    looks_measured = not is_text and (len(distinct) > _MOST_NUMBERED_CLASSES or (distinct % 1).any())
    if files.task == "classification" or (files.task is None and not looks_measured):
        return "binary" if len(distinct) == 2 else "multi"
    if files.model == "logistic":
        raise ConfigError(
            f"--model logistic is for classes, and {column} is a quantity: leave it out, or give --task classification"
        )
    return "regression"


def _own_conf(model: str | None, recipe: Recipe, moments: Conf, rows: int) -> Conf:
    width, outputs = len(recipe.feature_names), len(recipe.classes) if recipe.task == "multi" else 1
    first = item("federatedml.nn", "Standardize", features=width, **moments)
    last = [item("torch.nn", "Sigmoid")] if recipe.task == "binary" else []
    if model == "logistic":
        linear = item("torch.nn", "Linear", in_features=width, out_features=outputs)
        return logistic_conf(sequence(first, linear, *last), recipe.task, rows)
    return adam_conf(sequence(first, *layers(width, 64, outputs), *last), 1e-2, 32, recipe.task)


def _feature_notes(recipe: Recipe, inputs: list[Array]) -> list[str]:
    """So that the user sees if the model would learn from ids."""
    more = len(recipe.columns) - _LISTED_FEATURES
    notes = [f"Features: {', '.join(recipe.columns[:_LISTED_FEATURES])}{f' and {more} more' if more > 0 else ''}"]
    for name, *pieces in zip(recipe.feature_names, *(part.T for part in inputs), strict=True):
        if sum(map(len, pieces)) >= _FEWEST_IDS and all(map(_could_be_ids, pieces)):
            notes.append(f"Warning: {name} has another whole number in each row. If those are ids, name it with --id")
    return notes


def _could_be_ids(column: Array) -> bool:
    return not (column % 1).any() and len(np.unique(column)) == len(column)


def _task_text(files: Files, is_quantity: bool, values: int, could_be_other: bool) -> str:
    chosen, other = ("regression", "classification") if is_quantity else ("classification", "regression")
    text = f"{chosen} on the {values} different values of {files.label!r}"
    return f"{text}; if that is wrong, give --task {other}" if could_be_other and not files.task else text


def _require_one_code_page(tables: list[Table]) -> None:
    """A wrong guess at one file's code page would turn its texts into categories of their own."""

    def texts(table: Table) -> set[str]:
        cells = (table.cells(name) for name in table.columns if not table.numbers(name))
        keys = {text_key(text) for column in cells for text in column.texts if not text.isascii()}
        return {key for key in keys if not is_number(key)}

    if not any(table.is_guessed for table in tables):
        return
    known = {text for table in tables if not table.is_guessed for text in texts(table)}
    for table in tables:
        guessed = texts(table) if table.is_guessed else None
        if known and guessed and not known & guessed:
            raise DataError(f"{table.path} is in a code page that reads as {min(guessed)!r}: name it with --encoding")


def _feature_names(tables: list[Table], label: str, id_column: str | None) -> list[str]:
    named = [name_key(id_column)] if id_column else []
    tables[0].require(named)
    others = label, *named, *ID_COLUMNS
    first = [name for name in tables[0].columns if name not in others]
    if not first:
        raise DataError(f"{tables[0].path} has no column to learn from, beside its id and label")
    for table in tables[1:]:
        table.require(first)
        if extra := [name for name in table.columns if name not in (*first, *others)]:
            raise DataError(f"{table.path} has a column {extra[0]!r}, which {tables[0].path} lacks: add or remove it")
    return first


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
    found = sorted({text_key(text) for table in tables[:clients] for text in table.cells(name).texts} - gaps)
    if len(found) > (cells // 2 + 2 if is_label else _MOST_CATEGORIES):
        advice = "remove the column, or name it with --id if it holds the rows' ids"
        raise tables[0].fault(0, name, f"is one of {len(found)} different texts, too many for categories: {advice}")
    return found


def _moments(parts: list[Array]) -> tuple[list[float], list[float]]:
    """Of each column over all clients' rows, as `Standardize` will find them."""
    means, scales = [], []
    for pieces in zip(*(part.T for part in parts), strict=True):
        values = (column := np.concatenate(pieces))[~np.isnan(column)]
        mean, spread = (float(values.mean()), float(values.std())) if len(values) else (0.0, 0.0)
        means.append(mean)
        scales.append(spread if spread > 1e-13 * abs(mean) else 1.0)
    return means, scales
