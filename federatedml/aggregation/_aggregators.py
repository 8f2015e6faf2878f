"""The two classes that a program uses. docs/sums.md is their manual."""

from collections.abc import Iterable
from typing import Any

from fate.arch import Context

from federatedml.aggregation._arrays import Arrays, weight_of
from federatedml.aggregation._line import line_of
from federatedml.aggregation._settings import settings_of
from federatedml.errors import ConfigError
from federatedml.framework.client import Request
from federatedml.framework.job import Site


class SecureAggregatorClient:
    """A client's side of encrypted sums. It stands in for FATE's class of this name.

    `settings` are `aggregator`, and those keys of `aggregator_args` that apply to a sum. Sums are exact unless
    `bits` is given. `is_mock` is refused, since it would send the values in the clear.
    """

    def __init__(self, prefix: str | None = None, is_mock: bool = False, **settings: Any) -> None:
        self.prefix, self._settings = prefix, settings_of(is_mock, settings)
        self._ranks: list[int] | None = None

    def dh_exchange(self, ctx: Context, ranks: Iterable[int]) -> None:
        """Name the clients that sum together, by their ranks. It waits for nobody: the first sum exchanges the keys."""
        ranks = list(ranks)
        with line_of(ctx, ranks).as_client():
            self._site = Site.find()
            self._site.permit(self._settings)
        self._ranks = ranks

    def secure_aggregate(self, ctx: Context, array: Any, weight: float | None = None) -> Any:
        """All clients' sum of each array or tensor in a list. If every client gives a `weight`, their weighted mean.

        Each result is of its input's kind, and on its device. An error at one party is raised at all of them.
        """
        if self._ranks is None:
            raise ConfigError("call dh_exchange before secure_aggregate, to say which clients sum together")
        with line_of(ctx, self._ranks).as_client() as caller:
            given = Arrays(array)
            request = Request(given.values, weight_of(weight), str(self.prefix or ""), ctx.namespace.federation_tag)
            return given.like(caller.sum(request, self._settings, self._site))


class SecureAggregatorServer:
    """The arbiter's side of encrypted sums. It stands in for FATE's class of this name, but learns no result.

    It needs no `settings`, and takes the clients'. If it is given any, they must be the same as theirs.
    """

    def __init__(self, ranks: Iterable[int], prefix: str | None = None, is_mock: bool = False, **settings: Any) -> None:
        self.ranks, self.prefix, parsed = list(ranks), prefix, settings_of(is_mock, settings)
        self._settings = parsed if settings else None

    def secure_aggregate(self, ctx: Context, ranks: Iterable[int] | None = None) -> None:
        """Add up one call of every client's. `ranks` can only repeat those of the constructor."""
        with line_of(ctx, self.ranks).as_server() as server:
            if ranks is not None and (asked := sorted(ranks)) != sorted(self.ranks):
                raise ConfigError(
                    f"a sum takes all of the ranks {self.ranks}, since their masks only cancel together. "
                    f"For the ranks {asked}, make another client and server"
                )
            server.answer(str(self.prefix or ""), self._settings)
