"""Projects one round's time and traffic to a whole training run, and prices it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from federatedml.bench.paper._figures import GB, MODELS
from federatedml.checks import known_keys, positive
from federatedml.errors import ConfigError

# Dollars. The hourly rates give about the paper's cost for an hour of ten clients and a server.
_PRICES = {"client_hour": 0.82, "server_hour": 1.01, "gigabyte": 0.09}


class Projection(NamedTuple):
    hours: float
    gigabytes: float  # one client's, both ways
    dollars: float


@dataclass(frozen=True)
class Assumptions:
    prices: Mapping[str, float]
    rounds: Mapping[str, float]

    @classmethod
    def of(cls, prices: Mapping[str, float], rounds: Mapping[str, float]) -> "Assumptions":
        known_keys("--price", prices, _PRICES)
        known_keys("--rounds", rounds, MODELS)
        for name, price in prices.items():
            if not 0 <= price < float("inf"):
                raise ConfigError(f"--price {name} takes a number from 0 up, not {price}")
        counts = {
            name: positive(f"--rounds {name}", rounds.get(name, model.rounds), 1e9) for name, model in MODELS.items()
        }
        return cls({**_PRICES, **prices}, counts)

    def project(self, model: str, clients: int, round_seconds: float, round_bytes: float) -> Projection:
        hours, gigabytes = self.rounds[model] * round_seconds / 3600, self.rounds[model] * round_bytes / GB
        hourly = clients * self.prices["client_hour"] + self.prices["server_hour"]
        return Projection(hours, gigabytes, hours * hourly + clients * gigabytes * self.prices["gigabyte"])
