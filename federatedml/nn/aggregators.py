"""The roles, as subclasses of FATE's `Aggregator`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from fate.arch import Context
from fate.ml.aggregator.base import Aggregator

from federatedml.framework.arbiter import start_arbiter
from federatedml.framework.client import ClientRound, Resume, start_client
from federatedml.framework.job import Settings, Site
from federatedml.framework.wire import Link
from federatedml.kernel import Array
from federatedml.nn._board import Board
from federatedml.nn.model import TorchModel


class AggregatorClient(Aggregator):  # type: ignore[misc]
    def __init__(
        self,
        ctx: Context,
        link: Link,
        settings: Settings,
        rounds: int,
        module: torch.nn.Module,
        samples: int,
        resume: Resume | None = None,
    ) -> None:
        super().__init__(ctx, settings.scheme)
        self._link, self._model = link, TorchModel(module)
        self._executor = start_client(link, settings, rounds, self._model, samples, Site.find(), resume)
        self._board = Board(ctx, self._executor.plan, link.bytes_moved, self._executor.is_pinned)
        self._losses: list[torch.Tensor] = []
        self.last_round = ClientRound(self.round)
        self.start_clock()

    @property
    def finished(self) -> bool:
        return self._executor.finished

    @property
    def round(self) -> int:
        """The last that is done."""
        return self._executor.state.round

    def stored_state(self) -> dict[str, Array]:
        return self._executor.stored_state(self._model.is_saved_whole)

    def restore_global_model(self) -> None:
        self._executor.state.put_into(self._model)

    @contextmanager
    def keeping_buffers(self) -> Iterator[None]:
        buffers = self._model.read_buffers()
        yield
        self._model.write_buffers(buffers)

    def start_clock(self) -> None:
        self._training_since = time.perf_counter()

    def loss_aggregation(self, ctx: Context, loss: torch.Tensor) -> None:
        """Note a step's loss. The mean travels, encrypted, with the round's update."""
        self._losses.append(loss.detach().float())

    def model_aggregation(self, ctx: Context, model: torch.nn.Module) -> torch.nn.Module:
        train_s = time.perf_counter() - self._training_since
        # Mixed precision skips a step whose loss overflowed, and so does the mean.
        losses = torch.stack(self._losses) if self._losses else torch.zeros(0)
        finite, self._losses = losses[losses.isfinite()], []
        self.last_round = self._executor.aggregate(float(finite.mean()) if len(finite) else 0.0)
        self.last_round.train_s = train_s
        self._board.client_round(self.last_round)
        return model

    def finish(self) -> None:
        self._executor.finish()
        self._board.close(self._link.bytes_moved)


class AggregatorServer(Aggregator):  # type: ignore[misc]
    def __init__(self, ctx: Context, link: Link) -> None:
        super().__init__(ctx)
        self._link = link
        self._aggregator = start_arbiter(link)
        self._board = Board(ctx, self._aggregator.plan, link.bytes_moved)
        self.rounds = self._aggregator.plan.rounds - self._aggregator.plan.rounds_done

    def model_aggregation(self, ctx: Context) -> None:
        """The loss is summed along with the model, and the arbiter can read neither."""
        self._board.arbiter_round(self._aggregator.aggregate())

    def finish(self) -> None:
        self._aggregator.finish()
        self._board.close(self._link.bytes_moved)
