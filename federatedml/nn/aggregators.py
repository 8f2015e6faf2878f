"""The roles, as subclasses of FATE's `Aggregator`."""

import itertools
import math
import time
from typing import Any, cast

import numpy as np
import torch
from fate.arch import Context
from fate.ml.aggregator.base import Aggregator

from federatedml.errors import ConfigError
from federatedml.framework.arbiter import start_arbiter
from federatedml.framework.client import ClientRound, Origin, Resume, Trained, TrainerHooks, start_client
from federatedml.framework.job import Settings, Site
from federatedml.framework.wire import Link
from federatedml.kernel import Array
from federatedml.nn._board import Board
from federatedml.nn.model import TorchModel
from federatedml.nn.privacy import PrivateTraining
from federatedml.nn.ranks import Ranks
from federatedml.receipts import Receipt, shared_statement


class AggregatorClient(Aggregator):  # type: ignore[misc]
    """A client's side of encrypted aggregation, in the shape that FATE's trainers call.

    Each of a client's processes has one. Only the first has a link, an executor and a board.
    """

    def __init__(
        self,
        ctx: Context,
        link: Link | None,
        ranks: Ranks,
        settings: Settings,
        rounds: int,
        model: TorchModel,
        samples: int,
        site: Site,
        resume: Resume | None = None,
        hooks: TrainerHooks | None = None,
    ) -> None:
        super().__init__(ctx, settings.scheme)
        self._ranks, self.model, self.wants_to_stop = ranks, model, False
        self._averaged = self.model.names("parameter", "buffer")

        def start() -> list[str]:
            self._link = cast(Link, link)
            self._executor = start_client(self._link, settings, rounds, self.model, samples, site, resume, hooks)
            self._board = Board(ctx, self._executor.plan, self._link.bytes_moved, self._executor.is_pinned)
            return list(self._executor.replaced)

        if np.ptp(ranks.gather([samples, rounds]), axis=0).any():
            raise ConfigError("give each of this party's processes its whole training set, and the same arguments")
        self.replaced: list[str] = ranks.on_rank_zero(start)  # the frozen tensors in which the sites differed
        ranks.broadcast(self.model, {*self._averaged, *self.replaced})
        self._losses: list[torch.Tensor] = []
        self._private: PrivateTraining | None = None
        self.receipt: Receipt | None = None  # at the first process, once the run has finished
        self.last_round = ClientRound(resume.round if resume else 0)
        self.start_clock()

    @property
    def finished(self) -> bool:
        return self.last_round.is_last

    @property
    def round(self) -> int:
        """The last that is done."""
        return self.last_round.round

    def take_steps_of(self, private: PrivateTraining) -> None:
        self._private = private
        self._board.note(noise=round(private.noise, 4), **(self._executor.plan.settings.privacy or {}))

    def stored_state(self, has_frozen: bool) -> dict[str, Array]:
        return self._executor.stored_state(self.model.is_saved_whole, has_frozen)

    def restore_global_model(self) -> None:
        self._executor.state.put_into(self.model)

    def start_clock(self) -> None:
        self._training_since = time.perf_counter()

    def loss_aggregation(self, ctx: Context, loss: torch.Tensor) -> None:
        """Note a step's loss. The mean travels, encrypted, with the round's update."""
        self._losses.append(loss.detach().float())

    def model_aggregation(self, ctx: Context, model: torch.nn.Module) -> torch.nn.Module:
        train_s = time.perf_counter() - self._training_since
        # Mixed precision skips a step whose loss overflowed, and so does the mean.
        losses = torch.stack(self._losses).ravel().tolist() if self._losses else []
        finite, self._losses = list(filter(math.isfinite, losses)), []
        total, count, wishes = self._ranks.gather([sum(finite), len(finite), self.wants_to_stop]).sum(0)

        def aggregate() -> dict[str, Any]:
            if self._private:
                record = self._executor.aggregate(
                    Trained(None, Origin.NOISY, self._private.take_waiting(), bool(wishes))
                )
                record.epsilon = self._private.epsilon
            else:
                record = self._executor.aggregate(Trained(total / max(1, count), wants_to_stop=bool(wishes)))
            record.train_s = train_s
            self._board.client_round(record)
            return vars(record)

        fields = self._ranks.on_rank_zero(aggregate)
        self.last_round = ClientRound(**{**fields, "participants": tuple(fields["participants"])})
        self._ranks.broadcast(self.model, self._averaged | (self.model.names("local") if self.finished else set()))
        return model

    def finish(self) -> None:
        if self._private:
            self._private.finish()
        if self._ranks.count > 1:
            digests = self.model.digests(["parameter", "buffer", "frozen", "extra"])
            numbers = self._ranks.gather([int.from_bytes(digest[:6], "little") for digest in digests.values()])
            if differing := list(itertools.compress(digests, np.ptp(numbers, axis=0))):
                raise ConfigError(f"this party's processes differ in {differing[0]}: keep it alike in all of them")
        self._ranks.on_rank_zero(self._close)

    def _close(self) -> None:
        executor, hashes = self._executor, self.model.hashes()
        shared = {"runs": executor.runs, "tensors": hashes.shared}
        signatures = executor.finish(shared_statement(shared))
        own = {
            "party": self._link.parties.name(self._link.me),
            "epsilon_spent": self._private.epsilon if self._private else None,
            "tensors": hashes.own,
        }
        self.receipt = Receipt.issue(shared, signatures, own, executor.identity)
        self._board.close(self._link.bytes_moved)


class AggregatorServer(Aggregator):  # type: ignore[misc]
    """The arbiter's side of encrypted aggregation, in the shape that FATE's server calls."""

    def __init__(self, ctx: Context, link: Link) -> None:
        super().__init__(ctx)
        self._link = link
        self._aggregator = start_arbiter(link)
        self._board = Board(ctx, self._aggregator.plan, link.bytes_moved)
        self.rounds = self._aggregator.plan.rounds - self._aggregator.plan.rounds_done

    def model_aggregation(self, ctx: Context) -> None:
        """The loss is summed along with the model, and the arbiter can read neither."""
        if record := self._aggregator.aggregate():
            self._board.arbiter_round(record)

    @property
    def finished(self) -> bool:
        return self._aggregator.finished

    def finish(self) -> None:
        self._aggregator.finish()
        self._board.close(self._link.bytes_moved)
