"""A client's side of a run. All that it sums goes through `door`, which alone holds the keys."""

from federatedml.framework.client._alignment import Resume, agree_on_checkpoint
from federatedml.framework.client._caller import Caller, Request
from federatedml.framework.client._executor import ClientRound, start_client
from federatedml.framework.client._model import TrainerHooks
from federatedml.framework.client._pooling import MOST_OWN_SUMS, Mean, OwnMetric, Tally
from federatedml.framework.client._ranking import Ranked, Roc
from federatedml.framework.client._sums import Trained
from federatedml.framework.client.door import Origin
