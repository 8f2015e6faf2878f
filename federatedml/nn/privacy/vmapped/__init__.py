"""Many rows' gradients in one pass under `vmap`, and all that keeps those rows apart."""

from federatedml.nn.privacy.vmapped._operations import guarded
from federatedml.nn.privacy.vmapped._per_row import PerRow, Whole
from federatedml.nn.privacy.vmapped._side_by_side import RowLoss, other_generators, side_by_side
