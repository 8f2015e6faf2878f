"""A runner's predictions for tables: with no label, by column name, and with the rows' own ids."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from fate.arch.dataframe import DataFrame, PandasReader
from fate.ml.nn.dataset.table import TableDataset
from fate.ml.utils.predict_tools import LABEL, PREDICT_SCORE, compute_predict_details

from federatedml.errors import DataError
from federatedml.kernel import Array
from federatedml.nn.ranks import is_first_process
from federatedml.nn.scoring._scorer import Scorer, outputs_of
from federatedml.tables import ID_COLUMNS, Recipe, load_columns, name_key

if TYPE_CHECKING:
    from fate.components.components.nn.runner.homo_default_runner import DefaultRunner
else:
    DefaultRunner = object

logger = logging.getLogger(__name__)


@contextmanager
def table_of(source: Any) -> Iterator[Path]:
    """A CSV file, from a path that is bound in Flow or from a table that was uploaded."""
    if not isinstance(source, DataFrame):
        yield Path(source)
        return
    with tempfile.TemporaryDirectory(prefix="flashe-") as folder:
        source.as_pd_df().to_csv(path := Path(folder, "the uploaded table"), index=False)
        yield path


class ScoringRunner(DefaultRunner):  # type: ignore[misc]
    """Goes before a subclass of `DefaultRunner`, which needs labels and takes columns by their place."""

    _columns: list[str] | None = None  # of the uploaded table that the model is trained on

    def predict(self, test_data: Any, saved_model_path: str | None = None) -> Any:
        if not self.is_client() or isinstance(test_data, torch.utils.data.Dataset):
            return super().predict(test_data, saved_model_path)
        if recipe := Recipe.in_job(vars(self)):
            return self._predict_by(recipe, test_data, saved_model_path)
        if self.trainer is None and saved_model_path is not None:
            self._columns = load_columns(Path(saved_model_path))
        if self._reads_as_table(test_data) and test_data.schema.label_name is None:
            rows = self._prepare_data(test_data, "test_data")
            outputs = outputs_of(self._model_for(saved_model_path), rows.features).numpy()
            ids = rows.get_match_ids(), rows.get_sample_ids(), rows.get_match_id_name(), rows.get_sample_id_name()
            return self.get_nn_output_dataframe(
                self.get_context(), outputs, None, *ids, dataframe_format="dist_df", task_type=self.task_type
            )
        return super().predict(test_data, saved_model_path)

    def get_nn_output_dataframe(self, ctx: Any, predictions: Any, *args: Any, **kwargs: Any) -> Any:
        """FATE takes the classes from a client's own labels, and fails if that client lacks one."""
        if not is_first_process():
            return None
        if (task := kwargs.get("task_type", self.task_type)) in ("binary", "multi"):
            count = 2 if task == "binary" else np.shape(predictions)[-1]
            if len(kwargs.get("classes") or ()) != count:
                kwargs["classes"] = list(range(count))
            _warn_of_odd_scores(task, count, predictions)
        return super().get_nn_output_dataframe(ctx, predictions, *args, **kwargs)

    def _prepare_data(self, data: Any, data_name: str) -> Any:
        rows = super()._prepare_data(data, data_name)
        if self._reads_as_table(data) and isinstance(rows, TableDataset):
            self._order_columns(rows, list(map(str, data.schema.columns)), must_match=data_name == "test_data")
        return rows

    def _reads_as_table(self, data: Any) -> bool:
        return isinstance(data, DataFrame) and self.dataset_conf is None

    def _order_columns(self, rows: TableDataset, names: list[str], must_match: bool) -> None:
        """Training may go on under other names, as with a table that was renamed. Its columns then go by place."""
        if rows.features.shape[1] != len(names):  # the table has a column of weights
            return
        places = {name_key(name): place for place, name in enumerate(names)} | {
            name: at for at, name in enumerate(names)
        }
        order = [places.get(name, places.get(name_key(name))) for name in self._columns or names]
        if None not in order:
            rows.features, self._columns = rows.features[:, order], self._columns or names
        elif must_match and self.trainer is None:
            missing = (self._columns or names)[order.index(None)]
            raise DataError(f"the table has no column {missing!r}, which the model was trained on")
        else:
            logger.warning("a table's columns have other names than the model's, so they are taken in their order")

    def _model_for(self, saved_model: str | None) -> Any:
        return (self.trainer or self.client_setup(saved_model=saved_model, stage="predict")).model

    def _predict_by(self, recipe: Recipe, source: Any, saved_model: str | None) -> Any:
        id_name = source.schema.match_id_name if isinstance(source, DataFrame) else "id"
        with table_of(source) as path:
            table = recipe.read_for_scoring(path, [name_key(id_name), *ID_COLUMNS])
            features, labels = recipe.features(table), recipe.labels(table) if recipe.has_labels(table) else None
            numbers = np.arange(len(features)).astype(str)
            ids = np.array(table.ids, object) if table.ids else numbers
        trainer = self.trainer or self.client_setup(saved_model=saved_model, stage="predict")
        scores = Scorer(trainer.model, self.task_type, trainer.loss_func, recipe)(features)
        if labels is not None and scores.task == "regression" and is_first_process():
            return _with_quantities(
                self.get_context(), scores.values[:, 0], labels, {id_name: ids, "sample_id": numbers}
            )
        labels = None if labels is None else recipe.targets(labels)
        how = {"dataframe_format": "dist_df", "task_type": scores.task, "threshold": self.threshold}
        return self.get_nn_output_dataframe(
            self.get_context(), scores.values, labels, ids, numbers, id_name, classes=recipe.class_names, **how
        )


def _with_quantities(ctx: Any, predictions: Array, labels: Array, ids: dict[str, Array]) -> Any:
    """FATE's own way to this frame cuts the labels down to whole numbers."""
    match_id, sample_id = ids
    reader = PandasReader(sample_id, match_id_name=match_id, label_name=LABEL, label_type="float64", dtype="object")
    frame = reader.to_frame(ctx, pd.DataFrame({PREDICT_SCORE: predictions, LABEL: labels, **ids}))
    return compute_predict_details(frame, "regression")


def _warn_of_odd_scores(task: str, classes: int, predictions: Any) -> None:
    if task == "multi" and classes == 2:
        logger.warning(
            "with task_type multi, predict_score is the winning class's output, so FATE's auc and ks on it are wrong. "
            "For two classes use task_type binary, one output through Sigmoid, and BCELoss"
        )
    elif task == "binary" and isinstance(predictions, np.ndarray) and ((predictions < 0) | (predictions > 1)).any():
        logger.warning("FATE takes predict_score for a probability and cuts it at 0.5: end the model with Sigmoid")
