"""FATE's FedAVG trainers, with encrypted aggregation."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from fate.arch import Context
from fate.ml.nn.homo.fedavg import FedAVGClient, FedAVGServer
from fate.ml.nn.trainer.trainer_base import FedArguments, LossLoggingCallback, WrappedShortcutCallback

from federatedml.errors import ConfigError, PeerError
from federatedml.framework.client import Resume, agree_on_checkpoint
from federatedml.framework.job import Settings, Site
from federatedml.framework.wire import Channel, Engine, Link, ReliableChannel
from federatedml.nn._arguments import ONE_PROCESS, refuse_unsupported, schedule_of, settings_of
from federatedml.nn._checkpoints import allowing_numpy, new_lineage, on_offer
from federatedml.nn._recovery import Recovery
from federatedml.nn._rounds import Course, RoundCallback
from federatedml.nn._steps import Steps
from federatedml.nn.aggregators import AggregatorClient, AggregatorServer
from federatedml.nn.channel import FateEngine, parties_of

logger = logging.getLogger(__name__)


class _Linked:
    """Gives each call of `train` a link of its own, and tells the other parties if it fails."""

    ctx: Context
    aggregator: Any
    _runs = 0

    @contextmanager
    def _linked(self, timeout: float) -> Iterator[None]:
        self._runs += 1
        self._run_ctx = _context_of_run(self.ctx, self._runs)
        parties, me = parties_of(self.ctx)
        with closing(ReliableChannel(self._route_frames(FateEngine(self._run_ctx)), parties, me, timeout)) as channel:
            self._link = Link(self._route(channel), parties, me, timeout)
            with self._link.aborting_on_error():
                yield

    def _route(self, channel: Channel) -> Channel:
        """The simulator slows and delays messages here."""
        return channel

    def _route_frames(self, engine: Engine) -> Engine:
        """And emulates a distant peer here."""
        return engine


def tell_of_failure(ctx: Context, error: Exception) -> None:
    """For a client that fails before it has a trainer, so that the others do not wait for it."""
    where = (*parties_of(ctx), Settings.setup_timeout)
    with suppress(PeerError), closing(ReliableChannel(FateEngine(_context_of_run(ctx, 1)), *where)) as channel:
        Link(channel, *where).abort(error)


def _context_of_run(ctx: Context, number: int) -> Context:
    return ctx.sub_ctx("flashe").indexed_ctx(number)


class SecureFedAVGClient(_Linked, FedAVGClient):  # type: ignore[misc]
    """`FedAVGClient` with the same arguments. Give it `SecureFedArguments` as `fed_args`."""

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint is None and self.args.checkpoint_idx is not None:
            # FATE finds this checkpoint's folder, but never hands it to the training loop.
            resume_from_checkpoint = self.args.resume_from_checkpoint
        if self._settings is None and not self.local_mode:
            Site.find().permit(None)
            logger.warning("FATE's own %s shows the arbiter the model: did you mean flashe?", self._fed_args.aggregator)
        if self._settings is None or self.local_mode:
            return super().train(resume_from_checkpoint, *args, **kwargs)
        self.aggregator = None
        with (
            self._linked(2 * self._settings.setup_timeout),
            self._on_course(self._settings, resume_from_checkpoint) as checkpoint,
        ):
            output = super().train(checkpoint, *args, **kwargs)
            self.aggregator.finish()  # only now, since callbacks may have changed the model to the last
            return output

    def init_aggregator(self, ctx: Context, fed_args: FedArguments) -> Any:
        if self._settings is None or (course := self._rounds.course) is None:
            return super().init_aggregator(ctx, fed_args)
        rounds, samples = course.schedule.rounds, len(self.train_dataset)
        return AggregatorClient(self._run_ctx, self._link, self._settings, rounds, self.model, samples, course.resume)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """It leaves no trace in training: not in the random numbers, nor in observers, which learn as they evaluate."""
        if self._course is None or self.aggregator is None:
            return super().evaluate(*args, **kwargs)
        with torch.random.fork_rng(devices=[]), self.aggregator.keeping_buffers():
            return super().evaluate(*args, **kwargs)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        super().save_model(output_dir, _internal_call)
        if _internal_call and output_dir and self._course and (bookmark := self._rounds.bookmark):  # a checkpoint
            bookmark.save(
                Path(output_dir), self.state.global_step, self._course.lineage, self.aggregator.stored_state()
            )

    def training_step(self, model: torch.nn.Module, inputs: Any) -> torch.Tensor:
        loss: torch.Tensor = super().training_step(model, inputs)
        if self._course is not None:
            self.aggregator.loss_aggregation(self.ctx, loss * self.args.gradient_accumulation_steps)
        return loss

    @property
    def _course(self) -> Course | None:
        return None if self._settings is None else self._rounds.course

    @contextmanager
    def _on_course(self, settings: Settings, resume_from: str | bool | None) -> Iterator[str | None]:
        """Settle the schedule and where in it to begin. Gives the checkpoint for the loop to load."""
        refuse_unsupported(vars(self.args))
        if self.args.world_size > 1:
            raise ConfigError(ONE_PROCESS)
        recovery = Recovery(self.args.output_dir, self._link.parties.name(self._link.me))
        held, wish = on_offer(resume_from, self.args, recovery, self._fed_args.aggregate_strategy == "epoch")
        count = agree_on_checkpoint(self._link, held, wish, settings) if held else None
        checkpoint = None if count is None else held[count]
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
            self._rounds.course = Course(steps, schedule, resume, checkpoint, new_lineage(checkpoint), recovery)
            stack.callback(setattr, self._rounds, "course", None)
            yield view
        recovery.discard()

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        """The loop calls this after each step and epoch, and so after each round."""
        super()._maybe_log_save_evaluate(*args, **kwargs)
        course = self._course
        if course and self._settings and self._settings.recovery and self._rounds.take_news():
            course.recovery.keep(self.state.global_step, self._write_checkpoint)

    def _write_checkpoint(self, folder: Path) -> None:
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

    def _load_rng_state(self, checkpoint: str | None) -> None:
        with allowing_numpy():
            super()._load_rng_state(checkpoint)
        if self._course:
            self._rounds.on_random_state_loaded()


class SecureFedAVGServer(_Linked, FedAVGServer):  # type: ignore[misc]
    """`FedAVGServer` for our aggregators. It takes the job's settings from the clients."""

    _first_wait = Settings.setup_timeout

    def init_aggregator(self, ctx: Context) -> AggregatorServer:
        return AggregatorServer(self._run_ctx, self._link)

    def train(self) -> None:
        if self.local_mode:
            return
        with self._linked(self._first_wait):
            self.aggregator = aggregator = self.init_aggregator(self.ctx)
            self.on_init_end(self.ctx, aggregator=aggregator)
            self.on_train_begin(self.ctx, aggregator=aggregator)
            for index, ctx in self.ctx.sub_ctx("aggregation").ctxs_range(aggregator.rounds):
                self.on_federation(ctx, aggregator=aggregator, agg_iter_idx=index)
            aggregator.finish()
            self.on_train_end(self.ctx, aggregator=aggregator)
