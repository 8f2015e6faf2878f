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
    """A client's side of encrypted sums in any FATE program. It stands in for FATE's class of the same name.

    Args:
        prefix: A name that tells this aggregator from others in the program. The server needs the same one.
        is_mock: Must be false, since a mock would send the values in the clear.
        settings: `aggregator`, and those keys of `aggregator_args` that apply to a sum. Sums are exact unless you
            give `bits`.

    Raises:
        ConfigError: A setting is wrong, or makes no sense for a sum.

    Example:
        client = SecureAggregatorClient()
        client.dh_exchange(ctx, [ctx.guest.rank, *ctx.hosts.ranks])
        deaths, at_risk = client.secure_aggregate(ctx, [own_deaths, own_at_risk])
    """

    def __init__(self, prefix: str | None = None, is_mock: bool = False, **settings: Any) -> None:
        self.prefix, self._settings = prefix, settings_of(is_mock, settings)
        self._ranks: list[int] | None = None

    def dh_exchange(self, ctx: Context, ranks: Iterable[int]) -> None:
        """Names the clients that sum together. It waits for nobody, since the first sum exchanges the keys.

        Args:
            ctx: FATE's context.
            ranks: The ranks of those clients, this one's among them.

        Raises:
            ConfigError: The ranks are wrong, or this site's file refuses the settings.
        """
        ranks = list(ranks)
        with line_of(ctx, ranks).as_client():
            self._site = Site.find()
            self._site.permit(self._settings)
        self._ranks = ranks

    def secure_aggregate(self, ctx: Context, array: Any, weight: float | None = None) -> Any:
        """Returns all clients' sum of each array. Each result is of its input's kind, and on its device.

        An error at one party is raised at all of them.

        Args:
            ctx: FATE's context.
            array: A list of NumPy arrays, torch tensors or numbers, or just one.
            weight: If every client gives one, the result is the weighted mean.

        Raises:
            DataError: An array holds NaN or infinity, or a sum is too large for its type.
            IntegrityError: A sum was altered on its way.
            PeerError: Another party failed or was silent, or the clients differ in shapes, settings or order of calls.
        """
        if self._ranks is None:
            raise ConfigError("call dh_exchange before secure_aggregate, to say which clients sum together")
        with line_of(ctx, self._ranks).as_client() as caller:
            given = Arrays(array)
            request = Request(given.values, weight_of(weight), str(self.prefix or ""), ctx.namespace.federation_tag)
            return given.like(caller.sum(request, self._settings, self._site))


class SecureAggregatorServer:
    """The arbiter's side of encrypted sums. It stands in for FATE's class of the same name, but learns no result.

    Args:
        ranks: The ranks of the clients that sum together.
        prefix: The same name as the clients'.
        is_mock: Must be false.
        settings: None are needed. If you give any, they must be the same as the clients'.

    Raises:
        ConfigError: A setting is wrong, or makes no sense for a sum.

    Example:
        server = SecureAggregatorServer([ctx.guest.rank, *ctx.hosts.ranks])
        server.secure_aggregate(ctx)
    """

    def __init__(self, ranks: Iterable[int], prefix: str | None = None, is_mock: bool = False, **settings: Any) -> None:
        self.ranks, self.prefix, parsed = list(ranks), prefix, settings_of(is_mock, settings)
        self._settings = parsed if settings else None

    def secure_aggregate(self, ctx: Context, ranks: Iterable[int] | None = None) -> None:
        """Adds up one call of every client's, and returns `None`.

        Args:
            ctx: FATE's context.
            ranks: If given, the same ranks as the constructor's.

        Raises:
            ConfigError: The clients differ in shapes, settings or order of calls.
            PeerError: A client failed, or was silent past the deadline.
        """
        with line_of(ctx, self.ranks).as_server() as server:
            if ranks is not None and (asked := sorted(ranks)) != sorted(self.ranks):
                raise ConfigError(
                    f"a sum takes all of the ranks {self.ranks}, since their masks only cancel together. "
                    f"For the ranks {asked}, make another client and server"
                )
            server.answer(str(self.prefix or ""), self._settings)
