"""A site's part in validation across sites: what it finds on its own rows."""

from federatedml.nn.validation._own import load_metrics, metric_names
from federatedml.nn.validation._passes import batches_of, looking
from federatedml.nn.validation._validation import Validation
