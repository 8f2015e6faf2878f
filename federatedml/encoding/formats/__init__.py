"""One module for each way of averaging updates."""

from federatedml.encoding.formats._aciq import Aciq
from federatedml.encoding.formats._dense import Dense
from federatedml.encoding.formats._feedback import Feedback
from federatedml.encoding.formats._low_rank import LowRank, has_matrices
from federatedml.encoding.formats._noise import FINEST_GRID, MODULUS_BITS, DistributedNoise, InTurns, grid_for
from federatedml.encoding.formats._outer import Outer
from federatedml.encoding.formats._senders import BySenders
from federatedml.encoding.formats._topk import TopK, permutation
