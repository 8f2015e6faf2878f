"""`flashe predict`: scores for the rows of a CSV file, on this machine."""

import pickle
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from federatedml.deploy.saved_model import SavedModel, opening
from federatedml.errors import ConfigError, DataError, FormatError
from federatedml.kernel import Array
from federatedml.tables import ID_COLUMNS, Recipe, Table, name_key, read_table, write_columns

if TYPE_CHECKING:
    from federatedml.nn.scoring import Scorer, Scores

_LABELS = ("y", "label", "target")  # as FATE knows them


@dataclass(frozen=True)
class Request:
    """The arguments of `flashe predict`."""

    model: Path
    data: Path
    out: Path
    id_column: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class _Rows:
    recipe: Recipe
    features: Array
    ids: Sequence[str]
    notes: list[str]


def predict(request: Request) -> list[str]:
    """Returns what the user should know of the result."""
    if request.out.exists() and request.data.exists() and request.out.samefile(request.data):
        raise ConfigError("--out is the file of --data, which would be lost")
    with opening(request.model) as saved, ThreadPoolExecutor(1) as pool:
        reading = pool.submit(_read, request, saved.recipe)  # pandas parses while torch and FATE load
        model, task_type, loss, threshold = _load(saved)
        rows = reading.result()

    from federatedml.nn.scoring import Scorer

    scores = _score(Scorer(model, task_type, loss, rows.recipe), rows, request.data)
    columns, note = _columns(scores, rows.recipe, threshold)
    write_columns(request.out, {"id": rows.ids, **columns})
    return [*rows.notes, *note, f"Scored {len(rows.ids):,} rows into {request.out}"]


def _read(request: Request, recipe: Recipe | None) -> _Rows:
    ids, notes = [name_key(request.id_column)] if request.id_column else ID_COLUMNS, []
    if recipe:
        table = replace(recipe, encoding=request.encoding or recipe.encoding).read_for_scoring(request.data, ids)
    else:
        table = read_table(request.data, request.id_column, request.encoding, ids)
        recipe = Recipe([name for name in table.columns if name not in (*ids, *ID_COLUMNS, *_LABELS)])
        notes.append(
            f"Warning: the model lacks its columns' names, so it gets {', '.join(recipe.columns)}, in that order"
        )
    table.require(ids if request.id_column else ())
    features = recipe.features(table)
    if gaps := recipe.gaps(features):
        notes.append(f"Filled: {gaps:,} empty cells, each with its column's mean in training")
    return _Rows(recipe, features, _ids(table, len(features), notes), notes)


def _ids(table: Table, count: int, notes: list[str]) -> Sequence[str]:
    if table.ids is None:
        notes.append("The file has no column id, so its rows are numbered from 0. Name another with --id")
    return table.ids or list(map(str, range(count)))


def _load(saved: SavedModel) -> tuple[Any, str, Any, float]:
    import torch

    from federatedml.nn import Standardize
    from federatedml.nn.conf import RunnerConf
    from federatedml.workloads.workload import adam_conf, mlp

    try:
        state = torch.load(saved.weights, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError):
        raise FormatError(f"{saved.weights.name} is damaged, or holds more than tensors") from None
    try:
        if (given := saved.conf) is None:
            (hidden, inputs), outputs = state["0.weight"].shape, len(state["2.weight"])
            given = adam_conf(mlp(inputs, hidden, outputs), 1, 1, saved.recipe.task if saved.recipe else "")
        conf = RunnerConf.parse({key: value for key, value in given.items() if key != "fed_args_conf"})
        (model := conf.new_model()).load_state_dict(state)
    except (KeyError, RuntimeError) as error:
        raise ConfigError(f"{saved.weights.name} is not of the model that its job describes: {error}") from None
    if saved.moments:
        model = torch.nn.Sequential(Standardize(len(saved.moments[0]), *saved.moments), model)
    return model, conf.task_type, conf.new_loss(), given.get("threshold", 0.5)


def _score(scorer: "Scorer", rows: _Rows, path: Path) -> "Scores":
    try:
        scores = scorer(rows.features)
    except RuntimeError as error:
        raise DataError(f"the model does not take the {rows.features.shape[1]} features of {path}: {error}") from None
    if not (is_finite := np.isfinite(scores.values.reshape(len(rows.ids), -1)).all(1)).all():
        raise DataError(
            f"{path}: the row {rows.ids[is_finite.argmin()]!r} gets no finite score. Is a value far too large?"
        )
    return scores


def _columns(scores: "Scores", recipe: Recipe, threshold: float) -> tuple[dict[str, Any], list[str]]:
    """Those after the id, and what they mean."""
    values, kind = scores.values, "probability" if scores.are_probabilities else "score"
    if scores.task == "regression":
        names = ["prediction"] if values.shape[1] == 1 else [f"prediction_{at}" for at in range(values.shape[1])]
        return dict(zip(names, values.T, strict=True)), []
    classes = np.array(list(map(str, recipe.class_names or range(2 if values.ndim == 1 else values.shape[1]))), object)
    if scores.task == "binary":
        chosen, meaning = (values > threshold).astype(int), f"the class {classes[1]!r}"
    else:
        chosen, values, meaning = values.argmax(1), values.max(1), "the class that is predicted"
    return {"prediction": classes[chosen].tolist(), kind: values}, [f"The {kind} is that of {meaning}"]
