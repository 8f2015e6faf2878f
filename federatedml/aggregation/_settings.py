"""Which of `aggregator_args` a program's sums take, and why they refuse the rest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from federatedml.errors import ConfigError
from federatedml.framework.job import Settings

_REFUSED = {
    "differential privacy needs a bound on each row's effect, which only the trainer can give": ["privacy"],
    "a sum that lacked a client would look like the whole": ["min_clients"],
    "it holds a part of each update back for later rounds, and calls need not be of one model": [
        *("top_percent", "warmup", "warmup_rounds", "normalize", "rank", "clipping"),
    ],
    "it is a setting of the trainer": [
        *("local_tensors", "outer_lr", "outer_momentum", "proximal_mu", "patience", "recovery", "silence_timeout"),
    ],
}


def settings_of(is_mock: object, given: Mapping[str, Any]) -> Settings:
    if is_mock:
        raise ConfigError("is_mock would send every client's values in the clear: leave it out")
    args = {key: value for key, value in given.items() if (key, value) != ("bits", None) and key != "aggregator"}
    for reason, keys in _REFUSED.items():
        if refused := [key for key in keys if key in args]:
            raise ConfigError(f"{refused[0]} cannot be used with SecureAggregatorClient and its server: {reason}")
    settings = Settings.parse(given.get("aggregator", "flashe"), args)
    # Keys are exchanged in the first call, before which a program may work for as long as before any other.
    first_wait = settings.setup_timeout if "setup_timeout" in args else settings.round_timeout
    return replace(settings, setup_timeout=first_wait, calls="quantized" if "bits" in args else "exact")
