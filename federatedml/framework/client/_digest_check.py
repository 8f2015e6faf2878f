"""Clients show each other that they hold the same things, and show the arbiter nothing.

Each thing's keyed hash goes into an encrypted sum. If all are equal, the total is a client's own
times their number. If not, every client sees that, but for a chance of 2**-40.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from federatedml.errors import ConfigError
from federatedml.framework.client._exchange import Sum
from federatedml.framework.client._session import Session


class DigestCheck:
    def __init__(self, session: Session, digests: Mapping[str, bytes]) -> None:
        self._names = list(digests)
        self.figures = np.array([session.fingerprint(digest) for digest in digests.values()], np.float64)

    def differing(self, total: Sum) -> list[str]:
        """`total` has the sum of the figures under the name "proof"."""
        agree = total.totals["proof"] == len(total.participants) * self.figures
        return [name for name, agrees in zip(self._names, agree, strict=True) if not agrees]


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more


def drift(names: Sequence[str]) -> ConfigError:
    return ConfigError(
        f"the clients differ in {listed(names)}. Only trained parameters and buffers are averaged: keep all other "
        "state alike at every site or make it a buffer, and leave the model alone after the last round"
    )
