"""`aggregator` and `aggregator_args`, parsed once. docs/configuration.md explains each key."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from federatedml.checks import choice, flag, known_keys, positive, whole
from federatedml.errors import ConfigError
from federatedml.secureprotol.identity import CARD_PREFIX, Card, public_text, read_public
from federatedml.secureprotol.schemes import SCHEMES, Scheme
from federatedml.secureprotol.span import MAX_CLIENTS

STOCK_AGGREGATORS = ("secure_aggregate", "plaintext")
_PAPER_WARMUP = (80.0, 40.0, 20.0)
METRICS = {"loss": 1, "accuracy": -1, "mse": 1, "auc": -1, "ks": -1}  # each with the sign that makes lower better
MOST_OWN_METRICS = 16
_MOST = {"epsilon": 1000, "delta": 0.1, "clip": 1e6}
LONGEST_TIMEOUT = 30 * 24 * 3600
_SHORTEST_SILENCE = 5
_LOCAL_KEYS = ("precompute", "precompute_mb", "recovery")  # the only ones on which clients may differ


def _warmup(name: str, value: object) -> tuple[float, ...]:
    if isinstance(value, bool):
        return _PAPER_WARMUP if value else ()
    if not isinstance(value, list | tuple):
        raise ConfigError(f"{name} takes true, false or a list of percentages, not {value!r}")
    return tuple(positive(name, stage, 100) for stage in value)


def _auto_or_flag(name: str, value: object) -> bool | str:
    if value != "auto" and not isinstance(value, bool):
        raise ConfigError(f"{name} takes auto, true or false, not {value!r}")
    return value if isinstance(value, bool) else "auto"


def public_keys(name: str, value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise ConfigError(f"{name} takes a mapping from party ids to public keys")
    return {str(party): _public_key(f"{name} of party {party}", str(party), key) for party, key in value.items()}


def _public_key(name: str, party_id: str, text: object) -> str:
    if not (isinstance(text, str) and text.startswith(CARD_PREFIX)):
        return public_text(read_public(name, text))
    if (card := Card.read(name, text)).party_id != party_id:
        raise ConfigError(f"{name} is the card of party {card.party_id}")
    return card.public


def _patterns(name: str, value: object) -> tuple[str, ...]:
    patterns = [value] if isinstance(value, str) else () if value is None else value
    if not isinstance(patterns, list | tuple) or not all(isinstance(pattern, str) for pattern in patterns):
        raise ConfigError(f"{name} takes a list of patterns such as ['head.*'], not {value!r}")
    return tuple(patterns)


def _zero_or_more(name: str, value: object, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= high:
        raise ConfigError(f"{name} takes a number from 0 to {high:g}, not {value!r}")
    return float(value)


def _silence(name: str, value: object) -> float | None:
    seconds = None if value is None else positive(name, value, LONGEST_TIMEOUT)
    if seconds is not None and seconds < _SHORTEST_SILENCE:
        raise ConfigError(f"{name} takes at least {_SHORTEST_SILENCE} seconds, or a busy site would count as gone")
    return seconds


def _privacy(name: str, value: object) -> dict[str, float] | None:
    return None if value is None else budget(name, value, ("epsilon", "delta", "clip"))


def budget(name: str, value: object, keys: tuple[str, ...] = ("epsilon", "delta")) -> dict[str, float]:
    if isinstance(value, Mapping):
        known_keys(name, value, keys)
    if not isinstance(value, Mapping) or len(value) < len(keys):
        raise ConfigError(f"{name} takes a number for each of {', '.join(keys)}")
    as_text = {key: float(value[key]) for key in keys if re.fullmatch(r"\d+e-\d+", str(value[key]))}  # YAML 1.1's 1e-5
    return {key: positive(f"{name}: {key}", as_text.get(key, value[key]), _MOST[key]) for key in keys}


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "bits": partial(whole, low=2, high=32),
    "clipping": partial(choice, choices=("auto", "aciq")),
    "masking": partial(choice, choices=("adaptive", "double", "single")),
    "precompute": flag,
    "precompute_mb": partial(whole, low=1, high=2**20),
    "top_percent": partial(positive, high=100),
    "warmup": _warmup,
    "warmup_rounds": partial(whole, low=1, high=10**6),
    "normalize": partial(choice, choices=("total", "senders")),
    "rank": lambda name, value: None if value is None else whole(name, value, 1, 1024),
    "privacy": _privacy,
    "local_tensors": _patterns,
    "outer_lr": partial(positive, high=100),
    "outer_momentum": partial(_zero_or_more, high=0.999),
    "proximal_mu": partial(_zero_or_more, high=1e6),
    "patience": lambda name, value: None if value is None else whole(name, value, 1, 10**9),
    "setup_timeout": partial(positive, high=LONGEST_TIMEOUT),
    "round_timeout": partial(positive, high=LONGEST_TIMEOUT),
    "silence_timeout": _silence,
    "min_clients": lambda name, value: None if value is None else whole(name, value, 2, MAX_CLIENTS),
    "recovery": flag,
    "verify": flag,
    "pairwise": _auto_or_flag,
    "colluders": lambda name, value: None if value is None else whole(name, value, 0, MAX_CLIENTS),
    "allow_shared_arbiter": flag,
    "identities": public_keys,
}


@dataclass(frozen=True)
class Settings:
    """A job's scheme and its `aggregator_args`, checked and with defaults filled in."""

    scheme: str = "flashe"
    bits: int = 16
    clipping: str = "auto"
    masking: str = "adaptive"
    precompute: bool = True
    precompute_mb: int = 256
    top_percent: float = 100.0
    warmup: tuple[float, ...] = ()
    warmup_rounds: int = 10
    normalize: str = "total"
    rank: int | None = None
    privacy: Mapping[str, float] | None = None  # epsilon, delta and clip
    local_tensors: tuple[str, ...] = ()
    outer_lr: float = 1.0
    outer_momentum: float = 0.0
    proximal_mu: float = 0.0
    patience: int | None = None
    setup_timeout: float = 600.0
    round_timeout: float = 3600.0
    silence_timeout: float | None = None  # without one, only `round_timeout` ends a wait
    min_clients: int | None = None
    recovery: bool = True
    verify: bool = True
    pairwise: bool | str = "auto"
    colluders: int | None = None  # to name any is to ask for pairwise masks
    allow_shared_arbiter: bool = False
    identities: Mapping[str, str] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)  # the scheme's own keys, which it checks
    # These are no keys, but follow from the trainer's arguments and its model:
    step_rows: int | None = None  # what a step expects to draw, if the noise could be distributed
    keeps_best: bool = False  # load_best_model_at_end
    metric: str = "loss"  # by which a model is the best
    own_metrics: tuple[str, ...] = ()  # their names
    fitted_layers: int = 0  # that take two sums each before round 1
    # Or from the program that calls for sums, in a run with no trainer:
    calls: str | None = None  # how they sum floats: "exact" or "quantized"

    @classmethod
    def parse(cls, aggregator: object, args: object = None) -> "Settings":
        scheme = choice("aggregator", aggregator, SCHEMES)
        args = {} if args is None else args
        if not isinstance(args, Mapping):
            raise ConfigError(f"aggregator_args takes a mapping such as {{bits: 16}}, not {args!r}")
        own = SCHEMES[scheme].options
        for key in args:
            if key not in own and (takers := [name for name, other in SCHEMES.items() if key in other.options]):
                raise ConfigError(f"{key} is a setting of {', '.join(takers)}, and the aggregator is {scheme}")
        known_keys("aggregator_args", args, [*_PARSERS, *own])
        parsed = {key: parse(key, args[key]) for key, parse in _PARSERS.items() if key in args}
        settings = cls(scheme, options={key: args[key] for key in own if key in args}, **parsed)
        if settings.warmup and not settings.sparse:
            raise ConfigError("warmup leads up to sparse rounds: set top_percent below 100 too")
        return settings

    def with_rounds(self, strategy: str, frequency: float, rows: int) -> "Settings":
        """For a client that draws so many rows a step, with rounds as `fed_args_conf` has them."""
        could_distribute = self.privacy and self.pairwise and (strategy, frequency) == ("steps", 1)
        return replace(self, step_rows=rows) if could_distribute else self

    @property
    def scheme_class(self) -> type[Scheme]:
        return SCHEMES[self.scheme]

    @property
    def needs_validation(self) -> bool:
        return self.keeps_best or self.patience is not None

    @property
    def sparse(self) -> bool:
        return self.top_percent < 100

    @property
    def most_colluders(self) -> int:
        return 1 if self.colluders is None else self.colluders

    def percent(self, round_index: int) -> float:
        stage = (round_index - 1) // self.warmup_rounds
        return max(self.top_percent, self.warmup[stage] if stage < len(self.warmup) else 0)

    def shared_args(self) -> dict[str, Any]:
        """The `aggregator_args` that all clients must agree on, with defaults filled in."""
        return {**{key: getattr(self, key) for key in _PARSERS if key not in _LOCAL_KEYS}, **self.options}
