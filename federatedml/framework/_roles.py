"""How a party starts: the two calls that a framework makes."""

from federatedml.framework._aggregator import Aggregator
from federatedml.framework._coordinator import coordinate
from federatedml.framework._executor import Executor
from federatedml.framework._initializer import initialize
from federatedml.framework._link import Link
from federatedml.framework._model import Model
from federatedml.framework._plan import Plan
from federatedml.framework._settings import Settings
from federatedml.framework._site import Site
from federatedml.framework._terms import Terms


def start_client(link: Link, settings: Settings, rounds: int, model: Model, samples: int, site: Site) -> Executor:
    link.timeout = 2 * settings.setup_timeout  # longer than the arbiter's, whose error names the silent party
    plan = Plan(Terms(settings, rounds, model.tensors), link.parties)
    return Executor(link, initialize(link, plan, model, site), model, samples)


def start_arbiter(link: Link) -> Aggregator:
    return Aggregator(link, coordinate(link))
