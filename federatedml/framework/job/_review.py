"""Whether settings are safe and workable for these parties. Every party asks, and so does `flashe check`."""

import enum
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from federatedml.encoding import Tensor, modulus_bits
from federatedml.errors import ConfigError
from federatedml.framework.job._neighbours import neighbours_against
from federatedml.framework.job._parties import Parties
from federatedml.framework.job._settings import Settings
from federatedml.secureprotol.schemes import Scheme
from federatedml.secureprotol.span import MAX_CLIENTS

_HALF = ("float16", "bfloat16")
_MOST_STEP_ROWS = 131_000  # with more, the grid would have under 4,096 steps in a clip

# Which settings do not go together, and why. A test holds docs/configuration.md to this table.
CONFLICTS = {
    ("top_percent", "batch"): (
        "clients send different coordinates, and the arbiter cannot line up values that share a ciphertext. "
        "Use aggregator: flashe, or batch: false"
    ),
    ("rank", "top_percent"): "each chooses what is sent, so keep one",
    ("rank", "clipping"): "factors change their scale from round to round, so leave clipping out",
    ("privacy", "patience"): "validation rows are not covered",
    ("privacy", "load_best_model_at_end"): "validation rows are not covered",
    ("privacy", "local_tensors"): "a site's own tensors would carry its rows' influence into the others' gradients",
    ("privacy", "proximal_mu"): "private steps take the rows' gradients alone",
    ("pairwise", "aggregator"): "pairwise masks need flashe",
    ("pairwise", "top_percent"): "pairwise masks need dense rounds",
    ("pairwise", "min_clients"): (
        "pairwise masks need more than half of (clients + colluders) in a round, and two who do not collude. "
        "Raise min_clients to that, or lower colluders"
    ),
}


class DropoutPolicy(enum.Enum):
    """What a job does when a client drops out in the middle of a round. The protocol's table has a column for each."""

    EVERYONE = "everyone is needed"
    REPEAT = "repeat among fewer"
    GIVE_UP = "give the round up"


@dataclass(frozen=True)
class Protection:
    """Which defences a job has, as its settings and parties decide."""

    pairwise: bool  # masks
    neighbours: int  # the most that a client shares masks with in one sum
    verifies: bool  # its sums
    policy: DropoutPolicy
    warnings: list[str]
    exposures: dict[str, str]  # by a short name: what the job is open to, and which setting closes that
    sharing_noise: int = 1  # under `privacy`, how many honest clients' noise adds up to what is needed
    noise_advice: str = ""

    @property
    def distributes_noise(self) -> bool:
        return self.sharing_noise > 1

    @property
    def all_warnings(self) -> list[str]:
        return [*self.warnings, *self.exposures.values()]


def new_scheme(settings: Settings, client: int, clients: int) -> Scheme:
    """A cipher with no key yet. It refuses parameters that could give a wrong sum."""
    return settings.scheme_class.for_job(client, clients, modulus_bits(settings.bits, clients), settings.options)


def review(settings: Settings, parties: Parties, is_pinned: bool = False, tensors: Iterable[Tensor] = ()) -> Protection:
    """`is_pinned` says that every site checks the others' keys against their pinned identities."""
    clients = len(parties.clients)
    if not 2 <= clients <= MAX_CLIENTS:
        raise ConfigError(
            f"a job needs 2 to {MAX_CLIENTS} clients (the guest and its hosts), and this one has {clients}"
        )
    if (settings.min_clients or clients) > clients:
        raise ConfigError(f"min_clients is {settings.min_clients}, but the job has only {clients} clients")
    _check_colluders(settings, parties)
    scheme = new_scheme(settings, 0, clients)
    in_use = _in_use(settings, scheme, clients)
    for (first, second), reason in CONFLICTS.items():
        if first in in_use and second in in_use:
            raise ConfigError(f"{in_use[first]} cannot be used with {in_use[second]}: {reason}")
    if settings.identities and (unpinned := [c for c in parties.clients if c.party_id not in settings.identities]):
        raise ConfigError(f"identities has no key for {unpinned[0]}: list every client, or none")
    warnings = []
    if not scheme.encrypts:
        warnings.append(f"aggregator: {settings.scheme} encrypts nothing: the arbiter sees every update")
    most_roles = max(Counter(client.party_id for client in parties.clients).values())
    if (settings.min_clients or clients) <= most_roles + 1:
        two = "clients" if most_roles == 1 else "sites, one of which has two roles"
        warnings.append(f"in a round with only two {two}, each can work out the other's update from the sum")
    if settings.privacy and most_roles > 1:
        warnings.append("a party is two clients, and each spends epsilon on its own rows: give no row to both")
    if 2 * (settings.min_clients or clients) <= clients:
        warnings.append(
            "min_clients is at most half the clients, so the arbiter could leave two groups with two models"
        )
    pairwise = _use_pairwise(settings, parties, in_use)
    if parties.at_arbiters_site and not pairwise and scheme.encrypts:
        warnings.append(f"{parties.at_arbiters_site} shares its site with the arbiter, and can read every upload")
    noise = _noise(settings, parties, pairwise, is_pinned, in_use) if settings.privacy else (1, "")
    policy = _policy(settings, clients, pairwise)
    exposures = _exposures(policy, pairwise, is_pinned, in_use, tensors) if scheme.encrypts else {}
    neighbours = neighbours_against(settings.most_colluders + _second_roles(parties))
    # Distributed noise sends floats' bits. Whether a change to those stops the job would tell of their size.
    verifies = scheme.encrypts and (settings.verify or noise[0] > 1)
    return Protection(pairwise, neighbours, verifies, policy, warnings, exposures, *noise)


def _policy(settings: Settings, clients: int, pairwise: bool) -> DropoutPolicy:
    """Pairwise masks rule a repeat out, since two sums of the same updates would show their difference."""
    if (settings.min_clients or clients) == clients:
        return DropoutPolicy.EVERYONE
    return DropoutPolicy.GIVE_UP if pairwise else DropoutPolicy.REPEAT


def _exposures(
    policy: DropoutPolicy, pairwise: bool, is_pinned: bool, in_use: Mapping[str, str], tensors: Iterable[Tensor]
) -> dict[str, str]:
    found = {}
    if not pairwise:
        obstacles = " or ".join(_obstacles(in_use))
        found["collusion"] = (
            "the arbiter together with one client can read every upload, since there are no pairwise masks. "
            f"To close that, set pairwise: true{f', which does not go with {obstacles}' if obstacles else ''}"
        )
    if policy is not DropoutPolicy.EVERYONE:
        found["comparing_sums"] = (
            "the arbiter together with one client can get a sum with a site and one without it, whose difference is "
            "that site's update. To close that, leave min_clients out"
        )
    if not is_pinned:
        found["swapped_keys"] = (
            "the arbiter can swap keys at set-up and then read everything, since not every site pins the others' "
            "keys. To close that, run `flashe site init` and `flashe site trust` at each site, which fill trusted_keys"
        )
    if coarse := next((one for one in tensors if one.kind in ("parameter", "buffer") and one.dtype in _HALF), None):
        found["splitting_sums"] = (
            f"{coarse.name} is {coarse.dtype}, and a client can split a sum of such coarse values among few sites. "
            "To narrow that, keep all that training changes in float32, as mixed precision does"
        )
    return found


def _noise(
    settings: Settings, parties: Parties, pairwise: bool, is_pinned: bool, in_use: Mapping[str, str]
) -> tuple[int, str]:
    """A client reads the total and knows its own noise, so at least one counts as a colluder."""
    clients = len(parties.clients)
    honest = (settings.min_clients or clients) - max(1, settings.most_colluders) - _second_roles(parties)
    if honest < 2:
        return 1, "each site adds local noise, since a round may have only one that does not collude"
    gain, lacking = f"{honest**0.5:.2f} times", []
    if not settings.step_rows:
        lacking.append("with aggregate_strategy: steps, aggregate_freq: 1 and pairwise masks")
    if obstacles := [*filter(None, [in_use.get("rank")]), *_obstacles(in_use)]:
        lacking.append(f"without {' or '.join(obstacles)}")
    if not is_pinned:  # an arbiter that swapped keys would see each site's small share alone
        lacking.append("with keys pinned at every site")
    if lacking or not pairwise:
        return 1, f"each site adds local noise. Distributed noise would be {gain} smaller, {', and '.join(lacking)}"
    if clients * (settings.step_rows or 0) > _MOST_STEP_ROWS:
        raise ConfigError(
            f"distributed noise has room for {_MOST_STEP_ROWS:,} rows a step from all sites: lower the batch size"
        )
    return honest, f"the noise is distributed among the sites. Local noise at each would be {gain} larger in all"


def _second_roles(parties: Parties) -> int:
    return len(parties.clients) - len({client.party_id for client in parties.clients})


def _obstacles(in_use: Mapping[str, str]) -> list[str]:
    """To pairwise masks."""
    return [words for key, words in in_use.items() if ("pairwise", key) in CONFLICTS]


def _check_colluders(settings: Settings, parties: Parties) -> None:
    clients = len(parties.clients)
    if settings.most_colluders > (most := max(1, clients - 2)):
        raise ConfigError(
            f"colluders is {settings.colluders}, but among {clients} clients it can be {most} at most: "
            "an update can only hide in a sum with another"
        )
    if settings.colluders == 0 and parties.at_arbiters_site:
        raise ConfigError(f"colluders is 0, but {parties.at_arbiters_site} shares its site with the arbiter: set 1")


def _in_use(settings: Settings, scheme: Scheme, clients: int) -> dict[str, str]:
    """Those settings of `CONFLICTS` that this job uses, as an error words them."""
    colluders = settings.most_colluders
    fewest = min(clients, max((clients + colluders) // 2 + 1, colluders + 2))
    known = {
        "top_percent": (settings.sparse, "top_percent"),
        "rank": (settings.rank is not None, "rank"),
        "clipping": (settings.clipping == "aciq", "clipping: aciq"),
        **{key: (bool(getattr(settings, key)), key) for key in ("privacy", "patience", "local_tensors", "proximal_mu")},
        "load_best_model_at_end": (settings.keeps_best, "load_best_model_at_end"),
        "batch": (scheme.batch > 1, f"batched {settings.scheme}"),
        "pairwise": (settings.pairwise is True, "pairwise: true"),
        "aggregator": (not scheme.has_masks, f"aggregator: {settings.scheme}"),
        "min_clients": ((settings.min_clients or clients) < fewest, f"a min_clients below {fewest}"),
    }
    return {key: words for key, (is_used, words) in known.items() if is_used}


def _use_pairwise(settings: Settings, parties: Parties, in_use: Mapping[str, str]) -> bool:
    obstacle = " and ".join(_obstacles(in_use))
    needs_everyone = settings.min_clients in (None, len(parties.clients))  # so no round can be given up
    is_wanted = needs_everyone or settings.colluders or settings.step_rows or parties.at_arbiters_site
    if settings.pairwise is True or (settings.pairwise and is_wanted and not obstacle):
        return True
    if settings.colluders and not settings.privacy:  # local noise holds against any coalition
        raise ConfigError(
            f"colluders: {settings.colluders} needs pairwise masks, which are ruled out by "
            f"{obstacle or 'pairwise: false'}: change that, or leave colluders out"
        )
    if not parties.at_arbiters_site or not settings.scheme_class.encrypts:
        return False
    if not settings.allow_shared_arbiter:
        raise ConfigError(
            f"the arbiter shares its party id with {parties.at_arbiters_site}, so one site would hold the key and "
            f"every upload. Pairwise masks prevent that, but are ruled out by {obstacle or 'pairwise: false'}. "
            "Give the arbiter a party of its own, or accept the risk with allow_shared_arbiter: true"
        )
    return False
