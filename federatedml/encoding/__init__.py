"""The formats in which an update becomes integers, and their sum becomes a mean."""

from federatedml.encoding._exact import Arrays, ExactMean, has_changed, is_same, raw_bytes
from federatedml.encoding._positions import decode_positions, encode_positions
from federatedml.encoding._private_key import key_from
from federatedml.encoding._wide import FLOAT32, LARGEST, Float64Code, IntegerCode, WideCode, fits_float32_code
from federatedml.encoding.format import Format, FormatState, Selection, Statistics, Step, Totals, Update
from federatedml.encoding.formats import (
    FINEST_GRID,
    MODULUS_BITS,
    Aciq,
    BySenders,
    Dense,
    DistributedNoise,
    Feedback,
    InTurns,
    LowRank,
    Outer,
    TopK,
    grid_for,
    has_matrices,
    permutation,
)
from federatedml.encoding.gaussian import add_noise
from federatedml.encoding.layout import Layout, Tensor
from federatedml.encoding.quantize import Codec, Quantizer, Unquantized, modulus_bits
