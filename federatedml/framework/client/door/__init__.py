"""The door: a client's only way to a sum. The run's keys are made behind it, and never come out."""

from federatedml.framework.client.door._conversation import GivenUpError, RepeatError
from federatedml.framework.client.door._door import Door, open_door
from federatedml.framework.client.door._values import Origin, Sum, Values, Vector
