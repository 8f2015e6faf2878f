"""What every party works out alike from the agreed terms."""

from federatedml.framework.job._coding import Coding
from federatedml.framework.job._parties import Parties
from federatedml.framework.job._review import review
from federatedml.framework.job._terms import Terms


class Plan:
    """A job, ready to run: who is in it and for how long, what protects it, and how its numbers travel."""

    def __init__(
        self,
        terms: Terms,
        parties: Parties,
        validate_every: int = 0,
        is_pinned: bool = False,
        has_signers: bool = False,
    ) -> None:
        """The key exchange tells when to validate, if at all, whether every site pins keys, and whether any has one."""
        self.is_pinned, self.has_signers = is_pinned, has_signers
        self.terms, self.parties, self.validate_every = terms, parties, validate_every
        self.settings, self.rounds, self.clients = terms.settings, terms.rounds, len(parties.clients)
        self.protection = review(self.settings, parties, is_pinned, terms.tensors)
        self.coding = Coding(terms, self.clients, self.protection)
        self.coding.require_room(copies=2)

    @property
    def min_clients(self) -> int:
        return self.settings.min_clients or self.clients

    @property
    def rounds_done(self) -> int:
        """Before this run, if it resumes."""
        return self.terms.resumes_after or 0

    @property
    def feature_sums(self) -> int:
        """Each layer that is fitted before round 1 takes one for its means, and one for its deviations."""
        return 2 * self.settings.fitted_layers
