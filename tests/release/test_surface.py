"""A program or job conf written against release 0b282c4 or 7ec83be keeps working."""

import re
from pathlib import Path

import pytest

from federatedml.framework.job import Settings
from federatedml.nn import SecureFedArguments
from tests.release import surface

# Each key of aggregator_args: its default, and values that it takes.
SETTINGS = {
    "bits": (16, [2, 32]),
    "clipping": ("auto", ["auto", "aciq"]),
    "masking": ("adaptive", ["adaptive", "double", "single"]),
    "precompute": (True, [False]),
    "precompute_mb": (256, [1, 2**20]),
    "top_percent": (100, [0.1, 100]),
    "warmup": ((), [False, True, [50, 25]]),
    "warmup_rounds": (10, [1]),
    "normalize": ("total", ["total", "senders"]),
    "setup_timeout": (600, [0.5, 86_400]),
    "round_timeout": (3600, [0.5, 86_400]),
    "min_clients": (None, [None, 2, 1024]),
    "verify": (True, [False]),
    "pairwise": ("auto", ["auto", True, False]),
    "allow_shared_arbiter": (False, [True]),
    "identities": ({}, [{}]),
    # Since 7ec83be:
    "rank": (None, [None, 1, 1024]),
    "privacy": (None, [None, {"epsilon": 3, "delta": 1e-5, "clip": 1.0}, {"epsilon": 0.5, "delta": "1e-5", "clip": 1}]),
    "patience": (None, [None, 1, 1000]),
    "local_tensors": ((), [None, "head.*", ["head.*", "*.running_*"]]),
    "outer_lr": (1, [0.7, 100]),
    "outer_momentum": (0, [0, 0.9, 0.999]),
    "proximal_mu": (0, [0, 0.01, 1e6]),
    "recovery": (True, [False]),
    "colluders": (None, [None, 0, 1, 1024]),
}
SCHEME_SETTINGS = {
    "flashe": {},
    "plain": {},
    "paillier": {"batch": False, "key_bits": 3072},
    "fv": {"batch": False, "backend": "pyfhel", "preset": "paper", "ring_degree": 8192},
    "ckks": {"batch": False, "preset": "paper", "ring_degree": 8192},
    "secure_aggregate": {},
    "plaintext": {},
}


def lines(name):
    return set(Path(__file__).with_name(name).read_text().splitlines())


def with_fewer_options(line):
    """A signature may gain arguments at its end, if they have defaults."""
    yield line
    if (shorter := re.sub(r", \w+=[^,]+\)$", ")", line)) != line:
        yield from with_fewer_options(shorter)


def test_names_signatures_and_flags_are_the_released_ones_and_those_added_on_purpose():
    now = {*surface.names(), *surface.commands()}
    assert not lines("released.txt") - {kept for line in now for kept in with_fewer_options(line)}
    assert now - lines("released.txt") == lines("added.txt")


@pytest.mark.parametrize("key", SETTINGS)
def test_a_setting_keeps_its_default_and_its_values(key):
    default, values = SETTINGS[key]
    assert getattr(Settings.parse("flashe"), key) == default
    for value in values:
        assert SecureFedArguments(aggregator_args={"top_percent": 10, key: value}).aggregator_args[key] == value


@pytest.mark.parametrize("scheme", SCHEME_SETTINGS)
def test_an_aggregator_keeps_its_name_and_its_own_settings(scheme):
    assert SecureFedArguments(aggregator=scheme, aggregator_args=SCHEME_SETTINGS[scheme]).aggregator == scheme
