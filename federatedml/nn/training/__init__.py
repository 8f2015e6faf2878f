"""What makes a trainer of FATE's kind secure: its rounds, steps and link."""

from federatedml.nn.training._arguments import (
    SecureFedArguments,
    as_trained,
    refuse_unsupported,
    rows_a_step,
    schedule_of,
    settings_of,
)
from federatedml.nn.training._client import SecureTraining
from federatedml.nn.training._linked import Linked, tell_of_failure
from federatedml.nn.training._steps import NO_ROWS
