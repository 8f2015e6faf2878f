"""A site's floors: the least protection under which it takes part in a sum, whatever the job conf says."""

from collections.abc import Collection, Mapping
from typing import NoReturn

from federatedml.errors import ConfigError
from federatedml.framework.job._plan import Plan
from federatedml.framework.job._site import Site
from federatedml.secureprotol.identity import Identity


def with_own_key(pinned: Mapping[str, str], party_id: str, own: Identity | None) -> Mapping[str, str]:
    """The keys by which a site's floors tell sites apart."""
    return {**pinned, party_id: own.public} if pinned and own else pinned


class Floors:
    """Holds a job to the `min_clients` and `colluders` in a site's own file, and to what it asks of distributed noise.

    It counts sites, and not clients: those with one party id or one key are one site.
    """

    def __init__(self, site: Site, plan: Plan, keys: Mapping[str, str]) -> None:
        """`keys` are the pinned ones, by party id. This raises if any round of the job could fall short."""
        self._site, self._plan = site, plan
        ids = [client.party_id for client in plan.parties.clients]
        self._owners = [keys.get(party_id, party_id) for party_id in ids]
        at_arbiter = plan.parties.arbiter.party_id
        self._arbiters = {keys.get(at_arbiter, at_arbiter)} & set(self._owners)
        largest_first = sorted(range(plan.clients), key=self._size_and_owner, reverse=True)
        arbiters_first = sorted(largest_first, key=lambda client: self._owners[client] not in self._arbiters)
        for order in (largest_first, arbiters_first):
            self.require_among(order[: plan.min_clients])
        if plan.protection.distributes_noise:
            site.permit_distributed_noise(plan.settings.most_colluders, dict(zip(ids, self._owners, strict=True)))
        if site.colluders is not None:
            self._require_protection(site.colluders, arbiters_first)

    def require_among(self, participants: Collection[int]) -> None:
        """For each sum, before anything is sent."""
        fewest, colluders = self._site.min_clients, self._site.colluders
        if fewest is None and colluders is None:
            return
        owners, names = {self._owners[client] for client in participants}, self._plan.parties.names(participants)
        advice = "raise the job's min_clients, or add sites. Parties with one id or one key count once"
        if fewest and len(owners) < fewest:
            self._refuse("min_clients", f"a round could have only {len(owners)}, as with {names}: {advice}")
        if colluders is not None and len(owners - self._arbiters) - colluders < 2:
            beside = ", and a client at the arbiter's party colludes too" if owners & self._arbiters else ""
            self._refuse("colluders", f"a round of {names} has no two sites besides the colluders: {advice}{beside}")

    def _require_protection(self, colluders: int, arbiters_first: list[int]) -> None:
        plan, sites = self._plan, colluders + len(self._arbiters)
        worst = list(dict.fromkeys(self._owners[client] for client in arbiters_first))[:sites]
        coalition = sum(owner in worst for owner in self._owners)  # in clients
        if not plan.settings.scheme_class.encrypts:
            self._refuse("colluders", f"aggregator: {plan.settings.scheme} encrypts nothing")
        if coalition and not plan.protection.pairwise:
            self._refuse("colluders", plan.protection.exposures["collusion"])
        if coalition and 2 * plan.min_clients <= plan.clients + coalition:
            fewest = (plan.clients + coalition) // 2 + 1
            self._refuse("colluders", f"so many could open two sums of one round: set min_clients: {fewest} in the job")
        if plan.protection.neighbours <= min(coalition, plan.clients - 2):
            self._refuse(
                "colluders", f"so many could be all of a client's neighbours: set colluders: {coalition} in the job"
            )
        if plan.protection.distributes_noise and plan.settings.most_colluders < sites:
            self._refuse("colluders", f"so many would know too much of the noise: set colluders: {sites} in the job")
        if not self._site.trusted_keys:
            self._refuse("colluders", "the arbiter could swap keys: list the other clients under trusted_keys there")

    def _size_and_owner(self, client: int) -> tuple[int, str]:
        return self._owners.count(self._owners[client]), self._owners[client]

    def _refuse(self, floor: str, reason: str) -> NoReturn:
        raise ConfigError(
            f"{self._site.path} has {floor}: {getattr(self._site, floor)}, so this site refuses a job in which {reason}"
        )
