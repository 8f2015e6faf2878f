"""Clients show each other that they hold the same things, and show the arbiter nothing.

Each thing's keyed hash goes into an encrypted sum. If all are equal, the total is a client's own
times their number. If not, every client sees that, but for a chance of 2**-40.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from federatedml.errors import ConfigError
from federatedml.framework.client.door import Door, Sum


class DigestCheck:
    """Finds the things in which clients differ. Put its `statistics` into a sum, and ask `differing`."""

    def __init__(self, door: Door, digests: Mapping[str, bytes]) -> None:
        self._door, self._names = door, list(digests)
        self._own = np.array([door.fingerprint(digest) for digest in digests.values()], np.float64)
        self.statistics = {"digests": self._own}

    def differing(self, total: Sum) -> list[str]:
        agree = total.totals["digests"] == len(total.participants) * self._own
        if not agree.all():  # under a forged total, each client could find other ones
            self._door.bind(agree.tobytes())
        return [name for name, agrees in zip(self._names, agree, strict=True) if not agrees]


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more


def drift(names: Sequence[str]) -> ConfigError:
    return ConfigError(
        f"the clients differ in {listed(names)}. Only trained parameters and buffers are averaged: keep all other "
        "state alike at every site or make it a buffer, and leave the model alone after the last round"
    )
