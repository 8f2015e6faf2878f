"""The formats in which an update becomes integers, and their sum becomes a mean."""

from federatedml.encoding._aciq import Aciq
from federatedml.encoding._dense import Dense
from federatedml.encoding._exact import Arrays, ExactMean, has_changed, is_same, raw_bytes
from federatedml.encoding._feedback import Feedback
from federatedml.encoding._format import Figures, Format, Memory, Selection, Step, Totals, Update
from federatedml.encoding._layout import Layout, Tensor
from federatedml.encoding._low_rank import LowRank, has_matrices
from federatedml.encoding._noise import FINEST_GRID, MODULUS_BITS, SharedNoise, gaussian, grid_for
from federatedml.encoding._positions import decode_positions, encode_positions
from federatedml.encoding._quantize import Codec, Quantizer, Unquantized, modulus_bits
from federatedml.encoding._senders import BySenders
from federatedml.encoding._topk import TopK, permutation
from federatedml.encoding._wide import FLOAT32, WideCode
