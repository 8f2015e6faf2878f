"""A client's training, under encryption."""

import logging
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from fate.arch import Context
from fate.ml.nn.trainer.trainer_base import FedArguments, LossLoggingCallback, WrappedShortcutCallback
from transformers import EarlyStoppingCallback

from federatedml.errors import ConfigError
from federatedml.framework.job import Settings, Site
from federatedml.nn import generators
from federatedml.nn.aggregators import AggregatorClient
from federatedml.nn.checkpoints import allowing_numpy, find_checkpoint, is_lean, load_lean, loading_into, replaced_in
from federatedml.nn.model import TorchModel
from federatedml.nn.privacy import note_open_training
from federatedml.nn.ranks import Ranks
from federatedml.nn.training._arguments import as_trained, keep_to_one_gpu, metrics_of, settings_of
from federatedml.nn.training._linked import Linked
from federatedml.nn.training._rounds import RoundCallback
from federatedml.nn.training._rows import fit_layers, hooks_of, layers_in
from federatedml.nn.training._run import RunPlan, plan_run, refuse_unshared
from federatedml.nn.training._saving import Saver

if TYPE_CHECKING:
    from transformers import Trainer
else:
    Trainer = object

logger = logging.getLogger(__name__)


class SecureTraining(Linked, Trainer):  # type: ignore[misc]
    """The overrides that put a trainer's rounds under encryption. Each hands its work to the module that owns it.

    It goes before any trainer that derives from transformers' `Trainer` and FATE's `HomoTrainerMixin`.
    """

    task_type: str | None = None  # as in a runner's conf, for validation under a loss that does not tell
    _ranks = Ranks()

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        """Trains with the other clients until the last round. All then hold the same model.

        Args:
            resume_from_checkpoint: A checkpoint's folder, or `True` for the latest round in `output_dir` that all
                sites hold.
        """
        self._saver.receipt = None
        if resume_from_checkpoint is None and self.args.checkpoint_idx is not None:
            # FATE finds this checkpoint's folder, but never hands it to the training loop.
            resume_from_checkpoint = self.args.resume_from_checkpoint
        if self._settings is None and not self.local_mode:
            self._find_site().permit(None)
            logger.warning("FATE's own %s shows the arbiter the model: did you mean flashe?", self._fed_args.aggregator)
        if self._settings and self._settings.privacy and self.local_mode:
            raise ConfigError("local_mode trains without privacy: leave one of the two out")
        if self.local_mode:
            self._find_site().permit_privacy(None)
            fit_layers(self, layers_in(self.model, set())[0])
        if not (self._settings and self._settings.privacy):
            note_open_training(self.model)
        if self._settings is None or self.local_mode:
            return super().train(resume_from_checkpoint, *args, **kwargs)
        self.aggregator = None
        with (
            nullcontext()
            if self.args.process_index
            else self._linked(2 * self._settings.setup_timeout, self._settings),
            Ranks.joined(self.args.world_size, self._settings, self.args.ddp_timeout) as self._ranks,
            self._rounds.following(run := self._settle_run(self._settings, resume_from_checkpoint)),
            run.running() as checkpoint,
        ):
            output = super().train(checkpoint, *args, **kwargs)
            self.aggregator.finish()  # only now, since callbacks may have changed the model to the last
            self._saver.receipt = self.aggregator.receipt
            return output

    def init_aggregator(self, ctx: Context, fed_args: FedArguments) -> Any:
        if (run := self._run_plan) is None:
            return super().init_aggregator(ctx, fed_args)
        rounds, samples = run.schedule.rounds, len(self.train_dataset)
        ctx, link = (self._run_ctx, self._link) if self._ranks.is_first else (ctx, None)
        model = TorchModel(self.model, run.settings.local_tensors)
        hooks, fitted_layers = hooks_of(self, model, run, metrics_of(fed_args))
        settings = replace(run.settings, fitted_layers=0 if run.resume else fitted_layers)
        aggregator = AggregatorClient(
            ctx, link, self._ranks, settings, rounds, model, samples, run.site, run.resume, hooks
        )
        if run.private:
            aggregator.take_steps_of(run.private)
        replaced_in(self.model).update(aggregator.replaced)
        return aggregator

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """Scores this site's rows as transformers does. That changes neither random numbers nor buffers in training."""
        if self._run_plan is None or self.aggregator is None:
            return super().evaluate(*args, **kwargs)
        with generators.keeping(self.args.device), self.aggregator.model.keeping_buffers():
            return super().evaluate(*args, **kwargs)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Saves the model as transformers does, with its receipt and its record of privacy beside it."""
        super().save_model(output_dir, _internal_call)
        if self._ranks.is_first and self.args.should_save:
            folder = Path(output_dir or self.args.output_dir)
            self._saver.add_to(folder, is_checkpoint=_internal_call, is_lean=self._save_trainable_weights_only)

    def training_step(self, model: torch.nn.Module, inputs: Any) -> torch.Tensor:
        loss: torch.Tensor = super().training_step(model, inputs)
        if self._run_plan is not None:
            self.aggregator.loss_aggregation(self.ctx, loss * self.args.gradient_accumulation_steps)
            self._run_plan.proximal.pull(self)
        return loss

    def _save_checkpoint(self, model: Any, trial: Any, metrics: Any = None) -> None:
        """Without the site's own metrics, the loop picks no best model of its own."""
        run = self._run_plan
        super()._save_checkpoint(model, trial, None if run and run.settings.needs_validation else metrics)

    @property
    def _run_plan(self) -> RunPlan | None:
        return None if self._settings is None else self._rounds.run

    def _find_site(self) -> Site:
        """The simulator pins its parties' keys here."""
        return Site.find()

    def _settle_run(self, settings: Settings, resume_from: str | bool | None) -> RunPlan:
        refuse_unshared(self)
        if as_trained(settings, self._fed_args, self.args).step_rows:
            keep_to_one_gpu(self.args)
        if settings.privacy and type(self).training_step is not SecureTraining.training_step:
            raise ConfigError("privacy takes the place of training_step: override compute_loss instead")
        link, by_epoch = self._link if self._ranks.is_first else None, self._fed_args.aggregate_strategy == "epoch"
        checkpoint, recovery = find_checkpoint(self.args, by_epoch, settings, link, self._ranks, resume_from)
        saved_size = checkpoint.trainer_state.get("train_batch_size") if checkpoint else None
        self._train_batch_size = saved_size or self.args.train_batch_size  # as the loop would have it
        run = plan_run(self, self._fed_args, settings, self._find_site(), checkpoint, recovery)
        self._saver.ledger = run.private.ledger if run.private else None
        return run

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        """The loop calls this after each step and epoch, and so after each round."""
        if (run := self._run_plan) and self.eval_dataset is None:  # other sites may have one
            self.control.should_evaluate = False
        super()._maybe_log_save_evaluate(*args, **kwargs)
        if run:
            self._rounds.put_off_stop(run, self.state, self.control)
        if run and run.recovery and run.settings.recovery and self._rounds.take_news():
            run.recovery.keep(self.state.global_step, self._write_checkpoint)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        if not (self._settings and self._settings.privacy):
            note_open_training(self.model, [Path(resume_from_checkpoint)])
        if is_lean(Path(resume_from_checkpoint)):
            load_lean(self.model, Path(resume_from_checkpoint))
        else:
            with loading_into(self.model):
                super()._load_from_checkpoint(resume_from_checkpoint, model)

    def _write_checkpoint(self, folder: Path, earlier: Path | None) -> None:
        self._saver.save_round(folder, earlier)
        self._save_optimizer_and_scheduler(str(folder))
        self._save_rng_state(str(folder))
        self.state.save_to_json(str(folder / "trainer_state.json"))

    def _inner_training_loop(self, batch_size: int | None = None, args: Any = None, **kwargs: Any) -> Any:
        if (run := self._run_plan) is None:
            return super()._inner_training_loop(batch_size, args, **kwargs)
        with run.steps.driving(run.schedule) as arguments:
            return super()._inner_training_loop(batch_size, arguments, **kwargs)

    def _add_fate_callback(self, callback_handler: Any) -> None:
        self._settings: Settings | None = settings_of(self._fed_args)
        if self._settings is None:
            self._saver = Saver(self, None)
            super()._add_fate_callback(callback_handler)
        else:
            self._rounds = RoundCallback(self, self._fed_args)
            self._saver = Saver(self, self._rounds)
            if self.local_mode:
                callback_handler.callbacks.append(LossLoggingCallback(self.ctx))
            callback_handler.callbacks += [self._rounds, WrappedShortcutCallback(self.ctx, self)]
            for callback in self._callbacks or ():  # FATE takes these, and then forgets them
                if isinstance(callback, EarlyStoppingCallback):
                    logger.warning("EarlyStoppingCallback is ignored: set patience in aggregator_args instead")
                else:
                    callback_handler.add_callback(callback)

    def _load_rng_state(self, checkpoint: str | None) -> None:
        with allowing_numpy():
            super()._load_rng_state(checkpoint)
        if self._run_plan:
            self._rounds.on_random_state_loaded()
