"""How a party starts: the two calls that a framework makes."""

from federatedml.framework.arbiter._aggregator import Aggregator
from federatedml.framework.arbiter._coordinator import coordinate
from federatedml.framework.client._executor import Executor
from federatedml.framework.client._initializer import initialize
from federatedml.framework.client._model import Model
from federatedml.framework.job._plan import Plan
from federatedml.framework.job._settings import Settings
from federatedml.framework.job._site import Site
from federatedml.framework.job._terms import Terms
from federatedml.framework.wire._link import Link


def start_client(link: Link, settings: Settings, rounds: int, model: Model, samples: int, site: Site) -> Executor:
    link.timeout = 2 * settings.setup_timeout  # longer than the arbiter's, whose error names the silent party
    plan = Plan(Terms(settings, rounds, model.tensors), link.parties)
    return Executor(link, initialize(link, plan, model, site), model, samples)


def start_arbiter(link: Link) -> Aggregator:
    return Aggregator(link, coordinate(link))
