import numpy as np

from federatedml.encoding.formats._topk import hold_back


def select(layout, update, percent):
    return hold_back(layout, update.copy(), percent, np.zeros_like(update))
