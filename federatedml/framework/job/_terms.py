"""What all clients must agree on before training: settings, rounds and the model's shape."""

import json
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

from federatedml.encoding import Tensor
from federatedml.errors import ConfigError, FormatError
from federatedml.framework.job._settings import METRICS, MOST_OWN_METRICS, Settings
from federatedml.secureprotol.span import MAX_ROUND

MAX_TENSORS = 100_000
MAX_VALUES = 2**34
MAX_FITTED_LAYERS = 15
_DERIVED = ("step_rows", "keeps_best", "metric", "own_metrics", "fitted_layers", "calls")


@dataclass(frozen=True)
class Terms:
    """What a client proposes at set-up. The job starts only if all propose the same."""

    settings: Settings
    rounds: int
    tensors: tuple[Tensor, ...]
    resumes_after: int | None = None  # a round; if None, all start from the leader's weights

    def to_json(self) -> str:
        fields: list[Any] = [self.settings.scheme, self.settings.shared_args(), self.rounds, self.tensors]
        fields += [self.resumes_after, *(getattr(self.settings, name) for name in _DERIVED)]
        return json.dumps(fields, sort_keys=True, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Terms":
        try:
            scheme, args, rounds, listed, resumes_after, *rest = json.loads(text)
            derived = dict(zip(_DERIVED, rest, strict=True))
            own_metrics = derived["own_metrics"] = tuple(map(str, derived["own_metrics"]))
            tensors = tuple(Tensor(name, tuple(shape), dtype, kind) for name, shape, dtype, kind in listed)
        except (ValueError, TypeError, RecursionError):
            raise FormatError("a client's terms are damaged") from None
        if not (
            _is_count(rounds, MAX_ROUND - 1)
            and (resumes_after is None or _is_count(resumes_after, rounds - 1))
            and _is_count(derived["step_rows"] or 0, MAX_VALUES)
            and _is_count(derived["fitted_layers"], MAX_FITTED_LAYERS)
            and derived["calls"] in (None, "exact", "quantized")
            and len(own_metrics) <= MOST_OWN_METRICS
            and derived["metric"] in (*METRICS, *own_metrics)
            and len(tensors) <= MAX_TENSORS
            and all(map(_is_tensor, tensors))
            and sum(tensor.size for tensor in tensors if tensor.kind != "frozen") <= MAX_VALUES
        ):
            raise FormatError(f"a client's terms are damaged, or exceed {MAX_TENSORS} tensors or {MAX_VALUES} values")
        return cls(replace(Settings.parse(scheme, args), **derived), rounds, tensors, resumes_after)

    def require_same(self, name: str, other: "Terms", other_name: str) -> None:
        require_same_settings(self.settings, name, other.settings, other_name)
        if self.resumes_after != other.resumes_after:
            raise ConfigError(
                f"{other_name} resumes after round {other.resumes_after} but {name} after round {self.resumes_after}: "
                "their checkpoints are not of one run"
            )
        if self.rounds != other.rounds:
            raise ConfigError(
                f"{other_name} would train for {other.rounds} rounds but {name} for {self.rounds}: "
                "give every party the same aggregate_freq, and the same num_train_epochs with no max_steps. "
                "To count in steps at sites of different sizes, set both max_steps and aggregate_strategy: steps"
            )
        for mine, theirs in zip_longest(self.tensors, other.tensors):
            if mine != theirs:
                raise ConfigError(
                    f"{other_name} has {_describe(theirs)} where {name} has {_describe(mine)}: "
                    "give every party the same model"
                )


def require_same_settings(settings: Settings, name: str, other: Settings, other_name: str) -> None:
    if settings.calls != other.calls:
        raise ConfigError(f"of {other_name} and {name}, only one has set bits: give every client the same settings")
    if settings.privacy == other.privacy and settings.step_rows != other.step_rows:
        raise ConfigError(
            f"{other_name} and {name} differ in batch size or in aggregate_freq, and so cannot distribute their noise: "
            "give all the same, or set pairwise: false"
        )
    if (settings.keeps_best, settings.metric) != (other.keeps_best, other.metric):
        raise ConfigError(f"{other_name} and {name} differ in load_best_model_at_end or metric_for_best_model")
    if settings.own_metrics != other.own_metrics:
        raise ConfigError(f"{other_name} and {name} differ in their metrics: give all the same, with rows or without")
    mine, theirs = ({"aggregator": each.scheme, **each.shared_args()} for each in (settings, other))
    for key in {**mine, **theirs}:
        if mine.get(key) != theirs.get(key):
            raise ConfigError(
                f"{other_name} has {key}={theirs.get(key, 'its default')} but {name} has "
                f"{key}={mine.get(key, 'its default')}: set the same aggregator and aggregator_args on every party"
            )


def _describe(tensor: Tensor | None) -> str:
    return (
        "no tensor" if tensor is None else f"{tensor.name} ({tensor.dtype} {tensor.kind}, shape {list(tensor.shape)})"
    )


def _is_count(value: Any, limit: int) -> bool:
    return type(value) is int and 0 <= value <= limit


def _is_tensor(tensor: Tensor) -> bool:
    texts = all(isinstance(text, str) for text in (tensor.name, tensor.dtype, tensor.kind))
    return texts and len(tensor.shape) <= 64 and all(_is_count(side, MAX_VALUES) for side in tensor.shape)
