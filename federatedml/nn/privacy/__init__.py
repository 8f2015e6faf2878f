"""Differential privacy for each row, on a client's side: clipped gradients, noise, and what is spent."""

from federatedml.nn.privacy._accountant import Spending, noise_for
from federatedml.nn.privacy._ledger import Ledger, carry_ledger, inherit_ledger, note_open_training, refuse_mixed
from federatedml.nn.privacy._refusals import refuse_own_sampling, refuse_uncovered
from federatedml.nn.privacy._training import PrivateTraining
