"""The receipt beside a model, which says how it was made. docs/receipts.md is its manual."""

from federatedml.receipts._receipt import RECEIPT_FILE, Receipt, shared_statement
from federatedml.receipts._tensors import WEIGHTS_FILES, Hashes, hashes_of
from federatedml.receipts._text import as_text
from federatedml.receipts._verify import verify
