"""The arbiter's roles, the coordinator and the aggregator. They hold no secret."""

from federatedml.framework.arbiter._aggregator import ArbiterRound, add, start_arbiter
from federatedml.framework.arbiter._call_server import CallServer
