"""The ciphers as the roles use them: on spans of a vector, in pieces, with fused and precomputed paths."""

from federatedml.secureprotol.schemes._ckks import CKKS
from federatedml.secureprotol.schemes._flashe import Flashe
from federatedml.secureprotol.schemes._fv import FV
from federatedml.secureprotol.schemes._masks import cheaper_masking, dense_terms
from federatedml.secureprotol.schemes._paillier import Paillier
from federatedml.secureprotol.schemes._registry import SCHEMES
from federatedml.secureprotol.schemes._scheme import PIECE_BYTES, PrivacyKey, Scheme
from federatedml.secureprotol.schemes._sealed import Sealed, SignedKeys, checksum
