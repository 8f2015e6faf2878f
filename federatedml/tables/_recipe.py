"""How a table's columns become a model's inputs and labels. Training and scoring both go through here."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from federatedml.errors import ConfigError
from federatedml.kernel import Array
from federatedml.tables._body import MISSING
from federatedml.tables._csv import Table, read_table
from federatedml.tables._numbers import IS_MISSING, numeric_columns

ID_COLUMNS = ("id", "sid", "sample_id")


def text_key(cell: str) -> str:
    """Categories match whatever their letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).removesuffix(".")


@dataclass(frozen=True)
class Recipe:
    """Its fields are the arguments of a job's `CsvDataset`. Columns go by their `name_key`."""

    columns: Sequence[str]  # in the model's order
    label: str = ""
    task: str = "binary"
    encoding: str | None = None
    fills_gaps: bool = False  # the model begins with `Standardize`, which takes NaN
    one_hot: Mapping[str, Sequence[str]] = field(default_factory=dict)
    classes: Sequence[Any] = ()  # if there are none, the label is taken as it is
    label_mean: float = 0
    label_scale: float = 1

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Recipe":
        if not arguments.get("columns"):
            raise ConfigError("CsvDataset needs the model's columns: take its arguments from the simulator's job.yaml")
        return cls(**{one.name: arguments[one.name] for one in fields(cls) if one.name in arguments})

    @classmethod
    def in_job(cls, runner_conf: Mapping[str, Any]) -> "Recipe | None":
        """If that reads its rows with our `CsvDataset`."""
        reading = runner_conf.get("dataset_conf") or {}
        is_ours = (
            str(reading.get("module_name")).startswith("federatedml.") and reading.get("item_name") == "CsvDataset"
        )
        return cls.of(reading.get("kwargs") or {}) if is_ours else None

    @property
    def feature_names(self) -> list[str]:
        return [
            f"{name}={category}" if name in self.one_hot else name
            for name in self.columns
            for category in self.one_hot.get(name, [""])
        ]

    @property
    def class_names(self) -> list[Any]:
        return [int(one) if isinstance(one, float) and one.is_integer() else one for one in self.classes]

    def read_for_scoring(self, path: Path, ids: Sequence[str] = ID_COLUMNS) -> Table:
        """It needs no label. The first of the columns `ids` that it has is kept as it was written."""
        return read_table(path, self.columns[0], self.encoding, ids)

    def features(self, table: Table) -> Array:
        """With NaN for gaps, which only a model that fills them may get."""
        columns = self._columns(table)
        for name, column in () if self.fills_gaps else columns.items():
            _refuse_gaps(table, name, column, IS_MISSING + ", or begin the job's model with Standardize")
        widened = [_widened(columns[name], self.one_hot.get(name)) for name in self.columns]
        features = np.vstack(widened, dtype=np.float64).T
        return features if self.fills_gaps else features.astype(np.float32)

    def gaps(self, features: Array) -> int:
        """How many cells were empty."""
        widths = [len(self.one_hot.get(name, [""])) for name in self.columns]
        return sum(np.count_nonzero(np.isnan(features[:, first])) for first in np.cumsum([0, *widths[:-1]]))

    def labels(self, table: Table) -> Array:
        """Numbers as they are, and texts as their places among the classes."""
        if is_text := bool(self.classes) and isinstance(self.classes[0], str):
            labels = _codes(table, self.label, self.classes)
        else:  # the other columns can settle the decimal mark of one that is not plain numbers
            others = [] if table.numbers(self.label) else [name for name in self.columns if name not in self.one_hot]
            labels = numeric_columns(table, [*others, self.label])[-1]
        _refuse_gaps(table, self.label, labels, IS_MISSING)
        if self.classes and not is_text and (unknown := ~np.isin(labels, self.classes)).any():
            raise table.fault(int(unknown.argmax()), self.label, "is none of the job's classes")
        return labels.astype(np.float64)

    def has_labels(self, table: Table) -> bool:
        """New rows may come with the label's column, and nothing or only something in it."""
        if self.label not in table.columns:
            return False
        if numbers := table.numbers(self.label):
            return not np.isnan(next(iter(numbers.values()))).any()
        return not any(text.casefold() in MISSING for text in table.cells(self.label).texts)

    def targets(self, labels: Array) -> Array:
        """What the loss takes."""
        if self.classes and not isinstance(self.classes[0], str):
            labels = np.searchsorted(self.classes, labels)
        scaled: Array = (labels - self.label_mean) / self.label_scale
        return scaled.astype(np.int64) if self.task == "multi" else scaled.astype(np.float32).reshape(-1, 1)

    def _columns(self, table: Table) -> dict[str, Array]:
        table.require(self.columns)
        numeric = [name for name in self.columns if name not in self.one_hot]
        label = [self.label] if self.label in table.columns and table.numbers(self.label) else []  # for its mark
        columns = dict(zip(numeric, numeric_columns(table, numeric + label), strict=False))
        return columns | {name: _codes(table, name, categories) for name, categories in self.one_hot.items()}


def _refuse_gaps(table: Table, name: str, column: Array, problem: str) -> None:
    if (is_gap := np.isnan(column)).any():
        raise table.fault(int(is_gap.argmax()), name, problem)


def _codes(table: Table, name: str, categories: Sequence[str]) -> Array:
    code_of, cells = {category: code for code, category in enumerate(categories)}, table.cells(name)
    known = [code_of.get(text_key(text), np.nan if text.casefold() in MISSING else -1) for text in cells.texts]
    codes: Array = np.array(known, float)[cells.codes]
    if (is_unseen := codes < 0).any():
        problem = (
            "is in no client's file that the model is trained on: correct it, or in a feature's column empty the cell "
            "(if its letters look wrong, give --encoding)"
        )
        raise table.fault(int(is_unseen.argmax()), name, problem)
    return codes


def _widened(column: Array, categories: Sequence[str] | None) -> Array:
    """A row for each feature that it makes."""
    if categories is None:
        return column[None]
    return np.where(np.isnan(column), np.nan, column == np.arange(len(categories))[:, None])
