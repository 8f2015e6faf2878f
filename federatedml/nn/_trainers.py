"""FATE's FedAVG trainers, with encrypted aggregation."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from fate.arch import Context
from fate.ml.nn.homo.fedavg import FedAVGClient, FedAVGServer
from fate.ml.nn.trainer.trainer_base import FedArguments, LossLoggingCallback, WrappedShortcutCallback

from federatedml.framework.job import Settings, Site
from federatedml.framework.wire import Channel, Link
from federatedml.nn._arguments import settings_of
from federatedml.nn._rounds import RoundCallback
from federatedml.nn.aggregators import AggregatorClient, AggregatorServer
from federatedml.nn.channel import FateChannel, parties_of

logger = logging.getLogger(__name__)


class _Linked:
    """Gives each call of `train` a link of its own, and tells the other parties if it fails."""

    ctx: Context
    _runs = 0

    @contextmanager
    def _linked(self, timeout: float) -> Iterator[None]:
        self._runs += 1
        self._run_ctx = self.ctx.sub_ctx("flashe").indexed_ctx(self._runs)
        with closing(FateChannel(self._run_ctx)) as channel:
            self._link = Link(self._route(channel), *parties_of(self.ctx), timeout)
            with self._link.aborting_on_error():
                yield

    def _route(self, channel: Channel) -> Channel:
        """The simulator slows and delays messages here."""
        return channel


class SecureFedAVGClient(_Linked, FedAVGClient):  # type: ignore[misc]
    """`FedAVGClient` with the same arguments. Give it `SecureFedArguments` as `fed_args`."""

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint is None and self.args.checkpoint_idx is not None:
            # FATE finds this checkpoint's folder, but never hands it to the training loop.
            resume_from_checkpoint = self.args.resume_from_checkpoint
        if self._settings is None and not self.local_mode:
            Site.find().permit(None)
            logger.warning("FATE's own %s shows the arbiter the model: did you mean flashe?", self._fed_args.aggregator)
        alone = self._settings is None or self.local_mode
        with nullcontext() if alone else self._linked(Settings.setup_timeout):
            return super().train(resume_from_checkpoint, *args, **kwargs)

    def init_aggregator(self, ctx: Context, fed_args: FedArguments) -> Any:
        if self._settings is None:
            return super().init_aggregator(ctx, fed_args)
        rounds, samples = self._rounds.schedule.rounds, len(self.train_dataset)
        return AggregatorClient(self._run_ctx, self._link, self._settings, rounds, self.model, samples)

    def training_step(self, model: torch.nn.Module, inputs: Any) -> torch.Tensor:
        loss: torch.Tensor = super().training_step(model, inputs)
        if self._settings is not None and not self.local_mode:
            self.aggregator.loss_aggregation(self.ctx, loss * self.args.gradient_accumulation_steps)
        return loss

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
        """A checkpoint holds NumPy's generator state, which torch 2.6 and later refuse by default."""
        if not hasattr(torch.serialization, "safe_globals"):
            super()._load_rng_state(checkpoint)
            return
        rebuild = np.empty(0).__reduce__()[0]
        with torch.serialization.safe_globals([rebuild, np.ndarray, np.dtype, type(np.dtype(np.uint32))]):  # type: ignore[list-item]
            super()._load_rng_state(checkpoint)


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
