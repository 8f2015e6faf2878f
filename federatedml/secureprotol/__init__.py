"""Additively homomorphic ciphers on integer vectors. They need neither FATE nor torch."""

from federatedml.secureprotol.schemes._ckks import CKKSEncrypt
from federatedml.secureprotol.schemes._flashe import FlasheEncrypt
from federatedml.secureprotol.schemes._fv import FVEncrypt
from federatedml.secureprotol.schemes._paillier import PaillierEncrypt
from federatedml.secureprotol.schemes._scheme import Encrypt, PrivacyKey
from federatedml.secureprotol.schemes._sealed import Ciphertext

__all__ = [
    "CKKSEncrypt",
    "Ciphertext",
    "Encrypt",
    "FVEncrypt",
    "FlasheEncrypt",
    "PaillierEncrypt",
    "PrivacyKey",
]
