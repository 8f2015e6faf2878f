import numpy as np

from federatedml.encoding.formats._topk import hold_back
from federatedml.kernel import Places


def select(layout, update, percent):
    return hold_back(layout, update.copy(), percent, np.zeros_like(update))


def places(indices, size):
    return Places.flagged(np.isin(np.arange(size), list(indices)))
