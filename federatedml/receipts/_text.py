"""A receipt in plain words, for a reader who is no engineer."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from federatedml.checks import printable
from federatedml.receipts._verify import Verdict, expecting_fields

_PROTECTIONS = {
    "encrypted": ("Updates were encrypted, and the arbiter held no key.", "Updates were NOT encrypted."),
    "verified": ("Each site checked that the arbiter added them up faithfully.", "The sums were NOT checked."),
    "pairwise_masks": (
        "The arbiter together with one site could read no more than the sum of the others' updates.",
        "The arbiter together with one site COULD have read every site's update.",
    ),
    "pinned_keys": (
        "Every site checked the others' keys against those that it had been given beforehand.",
        "NOT every site checked the others' keys, so the arbiter could have posed as a site.",
    ),
}
_EXPOSURES = {
    "comparing_sums": "The arbiter together with one site could have compared sums with a site and without it.",
    "splitting_sums": "The model has 16-bit numbers, whose sum a site can split into its parts if the sites are few.",
}
_NOT_PROVED = (
    "that a site's rows were true or lawfully held, or that it trained honestly on them;",
    "that the model is accurate or fair, or that it gives nothing away about the rows;",
    "what the model began from, or which code and preparation of columns go with these weights;",
    "that the sites ran the software that they name: it is their word, and together they could sign anything.",
)
_MOST_STRETCHES = 20


def as_text(verdict: Verdict) -> str:
    with expecting_fields():
        lines = list(_lines(verdict))
    return "\n".join(map(printable, lines))


def _lines(verdict: Verdict) -> Iterator[str]:
    receipt = verdict.receipt
    runs, site = receipt.shared["runs"], receipt.site
    if verdict.doubt:
        yield "NOT VERIFIED. The weights match this receipt, but nothing shows that the receipt is true."
    else:
        yield f"Verified. These are the weights that {_listed(list(receipt.signatures))} signed for."
        if verdict.unsigned_by:
            yield f"NOT signed by {_listed(verdict.unsigned_by)}, which had no key or was away at the end."
    if own := [tensor["names"][0] for tensor in site["tensors"]]:
        yield f"These parts are {site['party']}'s own, and only its word covers them: {_some(own)}."
    if verdict.unchecked:
        yield f"Not checked, since they are not in these files or are no tensors: {_some(verdict.unchecked)}."
    if skipped := runs[0]["resumed_after_round"]:
        yield from ("", f"Rounds 1 to {skipped} are from a checkpoint that has no record of them.")
    for run in runs:
        yield from ("", *_run(run))
    yield from ("", f"What {site['party']} says of itself")
    if site["epsilon_spent"] is not None:
        yield f"  Its rows have spent an epsilon of {site['epsilon_spent']:.3f} on this model, earlier jobs included."
    yield "  Software: " + ", ".join(f"{name} {version}" for name, version in site["software"].items())
    yield from ("", "A receipt does not prove", *(f"  - {line}" for line in _NOT_PROVED))


def _run(run: Mapping[str, Any]) -> Iterator[str]:
    clients, protections = [client["party"] for client in run["clients"]], run["protections"]
    resumed = run["resumed_after_round"]
    yield f"Job {run['job']}" + ("" if resumed is None else f", which resumed after round {resumed}")
    yield f"  {_listed(clients)} trained, and {run['arbiter']} added their updates up, with {run['aggregator']}."
    for stretch in run["rounds"][:_MOST_STRETCHES]:
        first, last, absent = stretch["first"], stretch["last"], stretch["absent"]
        who = "given up, and changed nothing" if absent == clients else f"without {_listed(absent)}"
        when = f"Round {first}" if first == last else f"Rounds {first} to {last}"
        yield f"  {when}: {who if absent else 'all sites'}."
    if len(run["rounds"]) > _MOST_STRETCHES:
        yield f"  The file has the rest, up to round {run['rounds'][-1]['last']}."
    for name, (if_on, if_off) in _PROTECTIONS.items():
        if protections["encrypted"] or name == "encrypted":
            yield f"  {if_on if protections[name] else if_off}"
    if any(len(clients) - len(stretch["absent"]) == 2 for stretch in run["rounds"]):
        yield "  In a round with only two sites, each could work out the other's update from the sum."
    yield from (f"  {_EXPOSURES[name]}" for name in run["open_to"] if name in _EXPOSURES)
    if budget := run["aggregator_args"]["privacy"]:
        noise = (
            "the sites shared the noise out" if protections["distributed_noise"] else "each site added its own noise"
        )
        yield f"  Differential privacy: epsilon {budget['epsilon']:g} and delta {budget['delta']:g}; {noise}."
    else:
        yield "  No differential privacy: the model itself may tell of the rows."


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _some(names: Sequence[str]) -> str:
    return _listed(names if len(names) <= 4 else [*names[:3], f"{len(names) - 3} more"])
