"""Additively homomorphic ciphers on integer vectors. They need neither FATE nor torch."""

from federatedml.secureprotol._ciphertext import Ciphertext
from federatedml.secureprotol._ckks import CKKSEncrypt
from federatedml.secureprotol._encrypt import Encrypt, PrivacyKey
from federatedml.secureprotol._flashe import FlasheEncrypt
from federatedml.secureprotol._fv import FVEncrypt
from federatedml.secureprotol._paillier import PaillierEncrypt

__all__ = [
    "CKKSEncrypt",
    "Ciphertext",
    "Encrypt",
    "FVEncrypt",
    "FlasheEncrypt",
    "PaillierEncrypt",
    "PrivacyKey",
]
