"""A client's roles, the initializer and the executor, and the secrets that only they hold."""

from federatedml.framework.client._cover import Cover
from federatedml.framework.client._executor import ClientRound, start_client
from federatedml.framework.client._model import TrainerHooks
from federatedml.framework.client._resume import Resume, agree_on_checkpoint
from federatedml.framework.client._session import Session
