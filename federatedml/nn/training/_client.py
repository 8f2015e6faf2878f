"""A client's training, under encryption."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from fate.arch import Context
from fate.ml.nn.trainer.trainer_base import FedArguments, LossLoggingCallback, WrappedShortcutCallback
from transformers import EarlyStoppingCallback

from federatedml.errors import ConfigError
from federatedml.framework.client import Resume, TrainerHooks, agree_on_checkpoint
from federatedml.framework.job import Settings, Site
from federatedml.nn.aggregators import AggregatorClient
from federatedml.nn.model import TorchModel
from federatedml.nn.privacy import Ledger, refuse_uncovered
from federatedml.nn.ranks import Ranks
from federatedml.nn.training._arguments import (
    as_trained,
    refuse_unsupported,
    rows_a_step,
    schedule_of,
    settings_of,
    validate_every,
)
from federatedml.nn.training._checkpoints import Checkpoint, allowing_numpy, new_lineage, on_offer
from federatedml.nn.training._lean import is_lean, load_lean, loading_into, replaced_in, save_lean
from federatedml.nn.training._linked import Linked
from federatedml.nn.training._private import privately
from federatedml.nn.training._proximal import Proximal
from federatedml.nn.training._recovery import Recovery
from federatedml.nn.training._rounds import RoundCallback, RunPlan
from federatedml.nn.training._rows import fit_layers, layers_in, validation_sums
from federatedml.nn.training._steps import Steps

if TYPE_CHECKING:
    from transformers import Trainer
else:
    Trainer = object

logger = logging.getLogger(__name__)


class SecureTraining(Linked, Trainer):  # type: ignore[misc]
    """Goes before any trainer that derives from transformers' `Trainer` and FATE's `HomoTrainerMixin`."""

    _ranks = Ranks()
    _ledger: Ledger | None = None

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint is None and self.args.checkpoint_idx is not None:
            # FATE finds this checkpoint's folder, but never hands it to the training loop.
            resume_from_checkpoint = self.args.resume_from_checkpoint
        if self._settings is None and not self.local_mode:
            Site.find().permit(None)
            logger.warning("FATE's own %s shows the arbiter the model: did you mean flashe?", self._fed_args.aggregator)
        if self._settings and self._settings.privacy and self.local_mode:
            raise ConfigError("local_mode trains without privacy: leave one of the two out")
        if self.local_mode:
            Site.find().permit_privacy(None)
            fit_layers(self, layers_in(self.model, set())[0])
        if self._settings is None or self.local_mode:
            return super().train(resume_from_checkpoint, *args, **kwargs)
        self.aggregator = None
        with (
            nullcontext() if self.args.process_index else self._linked(2 * self._settings.setup_timeout),
            Ranks.joined(self.args.world_size, self._settings, self.args.ddp_timeout) as self._ranks,
            self._on_course(self._settings, resume_from_checkpoint) as checkpoint,
        ):
            output = super().train(checkpoint, *args, **kwargs)
            self.aggregator.finish()  # only now, since callbacks may have changed the model to the last
            return output

    def init_aggregator(self, ctx: Context, fed_args: FedArguments) -> Any:
        if self._settings is None or (course := self._rounds.course) is None:
            return super().init_aggregator(ctx, fed_args)
        rounds, samples = course.schedule.rounds, len(self.train_dataset)
        ctx, link = (self._run_ctx, self._link) if self._ranks.is_first else (ctx, None)
        model = TorchModel(self.model, course.settings.local_tensors)
        together, own = layers_in(self.model, model.names("local"))
        fit_layers(self, own)
        settings = replace(course.settings, fitted_layers=0 if course.resume or course.private else len(together))
        tools = TrainerHooks(
            partial(self._validate, model) if self.eval_dataset is not None and not settings.privacy else None,
            validate_every(settings, self.args, course.schedule),
            partial(fit_layers, self, together) if settings.fitted_layers else None,
        )
        aggregator = AggregatorClient(ctx, link, self._ranks, settings, rounds, model, samples, course.resume, tools)
        if course.private:
            refuse_uncovered(self.model, self.args)  # again, now that it holds the leader's weights
            aggregator.begin_privately(course.private, rows_a_step(self.args))
        replaced_in(self.model).update(aggregator.replaced)
        return aggregator

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """It leaves no trace in training: not in the random numbers, nor in observers, which learn as they evaluate."""
        if self._course is None or self.aggregator is None:
            return super().evaluate(*args, **kwargs)
        with torch.random.fork_rng(devices=[]), self.aggregator.model.keeping_buffers():
            return super().evaluate(*args, **kwargs)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        super().save_model(output_dir, _internal_call)
        if not self._ranks.is_first or not self.args.should_save:
            return
        folder = Path(output_dir or self.args.output_dir)
        if self._save_trainable_weights_only:  # FATE cannot read its adapters back
            save_lean(TorchModel(self.model), replaced_in(self.model), folder)
        if _internal_call:  # a checkpoint
            self._save_bookmark(folder, has_frozen=not self._save_trainable_weights_only)
        elif self._ledger:
            self._ledger.save_in(folder)

    def training_step(self, model: torch.nn.Module, inputs: Any) -> torch.Tensor:
        loss: torch.Tensor = super().training_step(model, inputs)
        if self._course is not None:
            self.aggregator.loss_aggregation(self.ctx, loss * self.args.gradient_accumulation_steps)
            self._course.proximal.pull(self)
        return loss

    def _validate(self, model: TorchModel) -> dict[str, float]:
        with model.keeping_buffers():
            return validation_sums(self)

    def _save_checkpoint(self, model: Any, trial: Any, metrics: Any = None) -> None:
        """Without the site's own metrics, the loop picks no best model of its own."""
        course = self._course
        super()._save_checkpoint(model, trial, None if course and course.settings.needs_validation else metrics)

    @property
    def _course(self) -> RunPlan | None:
        return None if self._settings is None else self._rounds.course

    @contextmanager
    def _on_course(self, settings: Settings, resume_from: str | bool | None) -> Iterator[str | None]:
        """Settle the schedule and where in it to begin. Gives the checkpoint for the loop to load."""
        refuse_unsupported({**vars(self.args), "deepspeed": self.is_deepspeed_enabled, "fsdp": self.is_fsdp_enabled})
        if any(isinstance(callback, EarlyStoppingCallback) for callback in self.callback_handler.callbacks):
            raise ConfigError("EarlyStoppingCallback sees one site's rows: set patience in aggregator_args instead")
        party = self._link.parties.name(self._link.me) if self._ranks.is_first else None
        recovery = Recovery(self.args.output_dir, party) if party else None
        checkpoint = self._checkpoint_at(
            self._ranks.on_rank_zero(lambda: self._agree_on_folder(settings, resume_from, recovery))
        )
        saved_size = checkpoint.trainer_state.get("train_batch_size") if checkpoint else None
        self._train_batch_size = saved_size or self.args.train_batch_size  # as the loop would have it
        steps, resume = Steps(self), None
        schedule = schedule_of(self._fed_args, self.args, len(steps))
        with ExitStack() as stack:
            view = None
            if checkpoint:
                schedule, stored = checkpoint.resumed(schedule), checkpoint.arrays()
                resume, step = Resume(schedule.rounds_done, stored), schedule.step_at(schedule.rounds_done)
                steps.resume_at(step, torch.from_numpy(stored["shuffled_by"]) if stored else None)
                view = stack.enter_context(checkpoint.at_step(step))
                logger.info("resuming after round %d, from %s", resume.round, checkpoint.folder.name)
            if settings.privacy and type(self).training_step is not SecureTraining.training_step:
                raise ConfigError("privacy takes the place of training_step: override compute_loss instead")
            private = privately(self, party, steps, schedule, checkpoint, recovery) if settings.privacy else None
            self._ledger = private.ledger if private else None
            settings, lineage = as_trained(settings, self._fed_args, self.args), new_lineage(checkpoint)
            extras = recovery, settings, private, Proximal(settings.proximal_mu, self.optimizer)
            self._rounds.course = RunPlan(steps, schedule, resume, checkpoint, lineage, *extras)
            stack.callback(setattr, self._rounds, "course", None)
            yield view
        if recovery:
            recovery.discard()

    def _agree_on_folder(self, settings: Settings, resume_from: str | bool | None, recovery: Any) -> str | None:
        held, wish = on_offer(resume_from, self.args, recovery, self._fed_args.aggregate_strategy == "epoch")
        count = agree_on_checkpoint(self._link, held, wish, settings) if held else None
        return None if count is None else str(held[count].folder.absolute())

    def _checkpoint_at(self, folder: str | None) -> Checkpoint | None:
        if folder and not self._ranks.gather([Path(folder).exists()]).all():
            raise ConfigError(f"to resume, all of this party's processes must see {folder}: share it, or remove it")
        return Checkpoint.read(Path(folder)) if folder else None

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        """The loop calls this after each step and epoch, and so after each round."""
        if (course := self._course) and self.eval_dataset is None:  # other sites may have one
            self.control.should_evaluate = False
        super()._maybe_log_save_evaluate(*args, **kwargs)
        if course:
            self._rounds.put_off_stop(course, self.state, self.control)
        if course and course.recovery and self._settings and self._settings.recovery and self._rounds.take_news():
            course.recovery.keep(self.state.global_step, self._write_checkpoint)

    def _save_bookmark(self, folder: Path, has_frozen: bool) -> None:
        if self._course and (bookmark := self._rounds.bookmark):
            stored = self.aggregator.stored_state(has_frozen)
            bookmark.save(folder, self.state.global_step, self._course.lineage, stored)
        if self._ledger:
            self._ledger.save_in(folder)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        if is_lean(Path(resume_from_checkpoint)):
            load_lean(self.model, Path(resume_from_checkpoint))
        else:
            with loading_into(self.model):
                super()._load_from_checkpoint(resume_from_checkpoint, model)

    def _write_checkpoint(self, folder: Path, earlier: Path | None) -> None:
        if self.aggregator.model.names("frozen"):
            save_lean(self.aggregator.model, replaced_in(self.model), folder, earlier)
            self._save_bookmark(folder, has_frozen=False)
        else:
            self.save_model(str(folder), _internal_call=True)
        self._save_optimizer_and_scheduler(str(folder))
        self._save_rng_state(str(folder))
        self.state.save_to_json(str(folder / "trainer_state.json"))

    def _inner_training_loop(self, batch_size: int | None = None, args: Any = None, **kwargs: Any) -> Any:
        if (course := self._course) is None:
            return super()._inner_training_loop(batch_size, args, **kwargs)
        with course.steps.driving(course.schedule) as arguments:
            return super()._inner_training_loop(batch_size, arguments, **kwargs)

    def _add_fate_callback(self, callback_handler: Any) -> None:
        self._settings: Settings | None = settings_of(self._fed_args)
        if self._settings is None:
            super()._add_fate_callback(callback_handler)
        else:
            self._rounds = RoundCallback(self, self._fed_args)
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
        if self._course:
            self._rounds.on_random_state_loaded()
