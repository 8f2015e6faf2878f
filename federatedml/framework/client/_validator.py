"""Validation across sites, and what all clients do about it alike: stop early, and keep the best model."""

import logging
import math

import numpy as np

from federatedml.encoding import FormatState
from federatedml.errors import ConfigError, TrainingDataError
from federatedml.framework.arrays import reader
from federatedml.framework.client._model import Model, TrainerHooks
from federatedml.framework.client._pooling import Pooled, Scores, Tally, pool
from federatedml.framework.client._state import ClientState
from federatedml.framework.client.door import Door, GivenUpError
from federatedml.framework.job import METRICS
from federatedml.framework.protocol import Phase

logger = logging.getLogger(__name__)


class Validator:
    """Scores the global model on all sites' validation rows, and acts on the score.

    The best model so far is part of the state, and so is saved and relayed with the rest.
    """

    def __init__(self, door: Door, model: Model, hooks: TrainerHooks) -> None:
        self._door, self._model, self._hooks = door, model, hooks
        self._settings = door.plan.settings
        if self._settings.needs_validation and not door.plan.validate_every:
            raise ConfigError("patience and load_best_model_at_end need a validation set at one site at least")

    def rehearse(self) -> None:
        """A metric that will be needed, and that this site cannot give, is refused now and not after round 1."""
        if self._settings.needs_validation and self._hooks.validate:
            self._hooks.validate()

    def score(self, state: ClientState) -> Pooled | None:
        """Of the new global model, over the validation rows of the round's participants, if there are any."""
        if not self._door.has(Phase.VALIDATION):
            return None
        state.put_into(self._model)
        takes_part = self._door.client in self._door.participants
        own = self._hooks.validate() if self._hooks.validate and takes_part else Tally()
        try:
            pooled = pool(self._door, own, self._hooks.own_metrics)
        except GivenUpError:
            pooled = Pooled({"rows": 0})
        if not pooled.scores:
            self._note_unscored(state, "a site's validation loss", "not finite, or beyond 1e25 in all")
        elif not pooled.scores["rows"]:
            logger.warning("round %d has no validation score, since a site was missing", state.round)
        else:
            if self._settings.needs_validation:
                self._compare(state, pooled.scores)
            return pooled
        return None

    def restore_best(self, state: ClientState) -> None:
        if not self._settings.keeps_best:
            return
        if not (best_round := state.format_state.shared["best/standing"][1]):
            logger.warning("no round had a validation score, so the last model stands in for the best")
            return
        state.weights[:] = state.format_state.shared["best/weights"]
        state.buffers |= {name: state.buffers[f"best/{name}"].copy() for name in self._model.names("buffer")}
        if state.format_state.own["best/round"] == best_round:  # and it was not away then
            self._model.load(self._model.names("local"), reader([state.format_state.own["best/local"]]))

    def _compare(self, state: ClientState, scores: Scores) -> None:
        settings, own_metrics = self._settings, self._hooks.own_metrics
        if (metric := settings.metric) not in scores:
            cause = (
                "not finite" if metric in own_metrics else "undefined, as when no label counts or one class is missing"
            )
            self._note_unscored(state, f"the validation {metric}", cause)
            return
        sign = METRICS.get(metric) or (-1 if own_metrics[metric].greater_is_better else 1)
        score, (best, best_round) = sign * scores[metric], state.format_state.shared["best/standing"]
        if score < best or not best_round:
            best_round = state.round
            state.format_state |= FormatState({"best/standing": np.array([score, best_round])})
            if settings.keeps_best:
                self._keep(state)
        scores["best_round"] = float(best_round)
        self._stop_if_due(state)

    def _note_unscored(self, state: ClientState, what: str, cause: str) -> None:
        fault = f"{what} of round {state.round} is {cause}"
        if not self._settings.needs_validation:
            logger.warning("%s, so there is no score", fault)
        elif state.format_state.shared["best/standing"][1]:
            logger.warning("%s, so it counts as no better", fault)
            self._stop_if_due(state)
        else:
            raise TrainingDataError(f"{fault}, so no model can be the best: look at the validation rows")

    def _stop_if_due(self, state: ClientState) -> None:
        best_round = state.format_state.shared["best/standing"][1]
        state.is_over |= bool(state.round - best_round >= (self._settings.patience or math.inf))

    def _keep(self, state: ClientState) -> None:
        local = np.concatenate([np.zeros(0, np.uint8), *self._model.dump(self._model.names("local"))])
        own = {"best/local": local, "best/round": np.array([state.round])}
        state.format_state |= FormatState({"best/weights": state.weights.copy()}, own)
        state.buffers |= {f"best/{name}": state.buffers[name].copy() for name in self._model.names("buffer")}
