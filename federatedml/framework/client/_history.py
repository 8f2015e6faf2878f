"""How a model came about, as every client knows it alike. It is the shared part of a receipt."""

import json
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from federatedml.framework.job import Plan


class Stretch(NamedTuple):
    """Rounds in a row, with the same clients missing from their sums. All are missing from one that was given up."""

    first: int
    last: int
    absent: Sequence[int]


def with_round(stretches: Sequence[Stretch], number: int, senders: Collection[int], clients: int) -> list[Stretch]:
    absent = [client for client in range(clients) if client not in senders]
    if stretches and stretches[-1].absent == absent:
        return [*stretches[:-1], stretches[-1]._replace(last=number)]
    return [*stretches, Stretch(number, number, absent)]


def runs_so_far(
    earlier: bytes, plan: Plan, keys: Sequence[str | None], stretches: Sequence[Stretch]
) -> list[dict[str, Any]]:
    """`earlier` is the JSON of the runs that this one resumes, each of which may have had other settings or sites."""
    settings, protection, names = plan.settings, plan.protection, list(map(str, plan.parties.clients))
    this = {
        "job": plan.parties.job,
        "arbiter": str(plan.parties.arbiter),
        "clients": [{"party": name, "public_key": key} for name, key in zip(names, keys, strict=True)],
        "aggregator": settings.scheme,
        "aggregator_args": {key: value for key, value in settings.shared_args().items() if key != "identities"},
        "protections": {
            "encrypted": settings.scheme_class.encrypts,
            "verified": protection.verifies,
            "pairwise_masks": protection.pairwise,
            "pinned_keys": plan.is_pinned,
            "distributed_noise": protection.distributes_noise,
        },
        "open_to": sorted(protection.exposures),
        "resumed_after_round": plan.terms.resumes_after,
        "rounds": [
            {"first": first, "last": last, "absent": [names[client] for client in absent]}
            for first, last, absent in stretches
        ],
    }
    return [*json.loads(earlier or b"[]"), this]
