"""A client's roles, the initializer and the executor, and the secrets that only they hold."""

from federatedml.framework.client._executor import ClientRound, start_client
from federatedml.framework.client._session import Session
