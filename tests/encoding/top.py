import numpy as np

from federatedml.encoding._topk import hold_back


def select(layout, update, percent):
    return hold_back(layout, update.copy(), percent, np.zeros_like(update))
