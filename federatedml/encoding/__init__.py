"""The formats in which an update becomes integers, and their sum becomes a mean."""

from federatedml.encoding._layout import Layout, Tensor
from federatedml.encoding._positions import decode_positions, encode_positions
from federatedml.encoding._quantize import Codec, Quantizer, Unquantized, modulus_bits
from federatedml.encoding._topk import permutation, select
from federatedml.encoding._wide import WideCode

__all__ = [
    "Codec",
    "Layout",
    "Quantizer",
    "Tensor",
    "Unquantized",
    "WideCode",
    "decode_positions",
    "encode_positions",
    "modulus_bits",
    "permutation",
    "select",
]
