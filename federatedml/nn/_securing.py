"""What makes a runner of FATE's kind secure."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from fate.arch.dataframe import DataFrame
from fate.components.components.nn.nn_runner import loader_load_from_conf

from federatedml.errors import ConfigError, FlasheError, TrainingDataError
from federatedml.framework.job import Site
from federatedml.nn._trainers import SecureFedAVGServer
from federatedml.nn.checkpoints import is_lean, load_lean, loading_into
from federatedml.nn.conf import RunnerConf, checking
from federatedml.nn.privacy import inherit_ledger
from federatedml.nn.ranks import is_first_process
from federatedml.nn.scoring import ScoringRunner
from federatedml.nn.training import NO_ROWS, tell_of_failure
from federatedml.tables import load_columns, save_columns

logger = logging.getLogger(__name__)


class Securing(ScoringRunner):
    """Goes before a subclass of `DefaultRunner`. It takes that one's conf, and our aggregators in `fed_args_conf`."""

    _stock_class: type
    _arguments_class: type
    _client_class: type
    _server_class = SecureFedAVGServer
    _private_rows: tuple[Any, Any] = None, None  # its training and validation rows, once it has trained under `privacy`
    _training_scores: Any = None

    def __init__(self, **runner_conf: Any) -> None:
        with checking(runner_conf, self._stock_class):
            super().__init__(**runner_conf)
        self._conf = RunnerConf(self, self._arguments_class)
        self._stated_task = runner_conf.get("task_type")  # FATE's default is binary, which would be a guess

    def client_setup(
        self,
        train_set: Any = None,
        validate_set: Any = None,
        output_dir: str | None = None,
        saved_model: str | None = None,
        stage: str = "train",
    ) -> Any:
        resumable = saved_model if stage == "train" else None
        needs_name = resumable is not None and not self.local_mode
        party = " ".join(map(str, self.get_context().federation.local_party)) if needs_name else ""
        self.training_args = self._conf.training_arguments(output_dir, resumable, party)
        torch.manual_seed(self.training_args.seed)  # the trainer would seed only after the model is built
        model = self._conf.new_model()
        resumes = self.training_args.resume_from_checkpoint and self.training_args.checkpoint_idx is not None
        if saved_model is not None:
            inherit_ledger(model, Path(saved_model))
        if saved_model is not None and not resumes:
            if is_lean(Path(saved_model)):
                load_lean(model, Path(saved_model))
            else:
                with loading_into(model):
                    model.load_state_dict(torch.load(Path(saved_model, "pytorch_model.bin"), map_location="cpu"))
        trainer = self._client_class(
            ctx=self.get_context(),
            model=model,
            training_args=self.training_args,
            fed_args=self._conf.fed_args,
            train_set=train_set,
            val_set=validate_set,
            optimizer=self._conf.new_optimizer(model),
            data_collator=loader_load_from_conf(self.data_collator_conf),
            tokenizer=loader_load_from_conf(self.tokenizer_conf),
            local_mode=self.local_mode or stage == "predict",
            **self._own_arguments(),
        )
        trainer.task_type = self._stated_task
        return trainer

    def server_setup(self, stage: str = "train") -> Any:
        settings = self._conf.settings
        if settings is None:
            return super().server_setup(stage)
        server = self._server_class(self.get_context(), local_mode=self.local_mode or stage == "predict")
        server._first_wait = settings.setup_timeout  # noqa: SLF001 - the server keeps FATE's arguments
        return server

    def train(
        self,
        train_data: Any = None,
        validate_data: Any = None,
        output_dir: str | None = None,
        saved_model_path: str | None = None,
    ) -> None:
        self.trainer: Any = None
        try:
            if self.is_client() and not self.local_mode:
                Site.find().permit(self._conf.settings)  # before any row is read
            self._columns = None if saved_model_path is None else load_columns(Path(saved_model_path))
            super().train(train_data, validate_data, output_dir, saved_model_path)
        except Exception as error:
            if self._conf.settings is not None and self.is_client() and not self.local_mode and is_first_process():
                self._salvage(error, output_dir)
            raise
        if self._columns and output_dir is not None and is_first_process():
            save_columns(Path(output_dir), self._columns)
        is_private = self._conf.settings and self._conf.settings.privacy
        self._private_rows = (train_data, validate_data) if is_private else (None, None)

    def predict(self, test_data: Any, saved_model_path: str | None = None) -> Any:
        """A training task ends by predicting its own rows, and all parties hear if it fails.

        Under `privacy` that may not fail, since a peer could have forged weights on which only one chosen row does.
        Nor may what the task does only if it has those scores, which is to stack the validation rows' on them.
        """
        is_training, is_validation = (rows is not None and rows is test_data for rows in self._private_rows)
        if is_training:
            try:
                self._training_scores = super().predict(test_data, saved_model_path)
            except Exception:
                self._training_scores = None
                logger.exception("the model fails on its training rows, so this task writes no predictions")
            return self._training_scores
        scores = super().predict(test_data, saved_model_path)
        if is_validation and scores is not None and self._training_scores is not None:
            try:
                DataFrame.vstack([self._training_scores, scores])
            except Exception:
                logger.exception("the validation table is unlike the training table, so its predictions are left out")
                return None
        return scores

    def _own_arguments(self) -> dict[str, Any]:
        """Those that this kind of trainer takes beside the common ones."""
        raise NotImplementedError

    def _prepare_data(self, data: Any, data_name: str) -> Any:
        if isinstance(data, DataFrame) and data_name == "train_data" and not data.shape[0]:
            raise TrainingDataError(NO_ROWS)
        return data if isinstance(data, torch.utils.data.Dataset) else super()._prepare_data(data, data_name)

    def _salvage(self, error: Exception, output_dir: str | None) -> None:
        """Leave nobody waiting, and do not lose the rounds that are done, unless `privacy` has refused the model."""
        is_refused = self._conf.settings and self._conf.settings.privacy and isinstance(error, ConfigError)
        if self.trainer is None:
            tell_of_failure(self.get_context(), error)
        elif isinstance(error, FlasheError) and not is_refused and self.trainer.aggregator and output_dir is not None:
            with suppress(ConfigError):  # the model no longer has the shape of the global one
                self.trainer.aggregator.restore_global_model()
                self.trainer.save_model(output_dir)
