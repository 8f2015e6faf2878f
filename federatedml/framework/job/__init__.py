"""What a job is: its parties, settings, terms and plan, and the rules of a site."""

from federatedml.framework.job._floors import Floors, with_own_key
from federatedml.framework.job._neighbours import neighbours_of
from federatedml.framework.job._parties import ARBITER, Parties, Party
from federatedml.framework.job._plan import Plan
from federatedml.framework.job._review import DropoutPolicy, new_scheme, review
from federatedml.framework.job._schedule import Schedule, check_schedule, parse_aggregator
from federatedml.framework.job._settings import (
    LONGEST_TIMEOUT,
    METRICS,
    MOST_OWN_METRICS,
    STOCK_AGGREGATORS,
    Settings,
    public_keys,
)
from federatedml.framework.job._site import Site, site_file, user_file
from federatedml.framework.job._terms import MAX_VALUES, Terms, require_same_settings
