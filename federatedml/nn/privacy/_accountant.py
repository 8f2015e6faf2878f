"""Epsilon from noise and back, by Opacus's accountants for Poisson-sampled Gaussian steps."""

import functools
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from federatedml.checks import library
from federatedml.errors import ConfigError

_MOST_NOISE, _LEAST_NOISE = 2.0**9, 2.0**-3
_TRIES = 6
_ROUNDING = 1e-14  # of probability for each step, which the tight accountant may lose in its Fourier transforms
_ORDERS = [*range(2, 13), 14, 16, 20, 24, 32, 48, 64, 128, 256, 1024]  # of Renyi divergence; whole ones are quick


class Spending(NamedTuple):
    noise: float  # in multiples of the clip
    rate: float  # the sampling rate: the probability that a row is in a step
    steps: int


def rough_epsilon(history: tuple[Spending, ...], delta: float) -> float:
    """An upper bound that is quick, and about a sixth too high."""
    return _epsilon("RDPAccountant", history, delta, alphas=_ORDERS) if history else 0.0


@functools.lru_cache(256)
def epsilon_of(history: tuple[Spending, ...], delta: float) -> float:
    """A tight upper bound, but at extremes, on which that accountant gives up."""
    rough, lost = rough_epsilon(history, delta), _ROUNDING * sum(one.steps for one in history)
    if 0.02 < rough < 100 and lost < delta / 2:
        with suppress(RuntimeError, ValueError):
            if (tight := _epsilon("PRVAccountant", history, delta - lost, eps_error=min(0.01, rough / 100))) > 0:
                return min(tight, rough)
    return rough


@functools.lru_cache(64)
def noise_for(epsilon: float, delta: float, rate: float, steps: int, earlier: tuple[Spending, ...] = ()) -> float:
    """Noise with which these steps and the earlier ones stay within the budget, and use nearly all of it."""

    def spent(noise: float, bound: Callable[..., float] = epsilon_of) -> float:
        return bound((*earlier, Spending(noise, rate, steps)), delta)

    # The rough bound gives a first guess, and its slope then leads to the tight one's answer in a few tries.
    def guess(target: float) -> float:
        low, high = _LEAST_NOISE, _MOST_NOISE
        while high > 1.001 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if spent(middle, rough_epsilon) <= target else (middle, high)
        return high

    target, enough = max(epsilon, 1.01 * rough_epsilon(earlier, delta)), []
    for _ in range(_TRIES):
        if (tight := spent(noise := guess(target))) <= epsilon:
            enough.append(noise)
        if 0.99 * epsilon <= tight <= epsilon:
            break
        target *= 0.995 * epsilon / tight
    if not enough:
        before = f", of which earlier runs have spent {epsilon_of(earlier, delta):.3g}" if earlier else ""
        raise ConfigError(f"no useful noise keeps {steps} steps within epsilon {epsilon:g}{before}: raise epsilon")
    return min(enough)


def _epsilon(accountant: str, history: tuple[Spending, ...], delta: float, **options: object) -> float:
    made = getattr(library("opacus.accountants", "privacy", "pip install opacus==1.5.3"), accountant)()
    made.history = list(history)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the best order, and the logarithm of 0 at a rate of 1
        return max(0.0, float(made.get_epsilon(delta, **options)))
