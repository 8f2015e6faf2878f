"""Who takes part in a job."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

ARBITER = -1  # clients are numbered from 0


class Party(NamedTuple):
    role: str
    party_id: str

    def __str__(self) -> str:
        return f"{self.role} {self.party_id}"


@dataclass(frozen=True)
class Parties:
    job: str
    clients: tuple[Party, ...]  # the guest, then the hosts
    arbiter: Party

    def name(self, number: int) -> str:
        return str(self.arbiter if number == ARBITER else self.clients[number])

    def names(self, numbers: Collection[int]) -> str:
        return ", ".join(self.name(number) for number in sorted(numbers))

    @property
    def at_arbiters_site(self) -> Party | None:
        return next((client for client in self.clients if client.party_id == self.arbiter.party_id), None)
