"""Additively homomorphic ciphers on integer vectors. They need neither FATE nor torch."""

from federatedml.secureprotol._ciphers import CKKSEncrypt, FlasheEncrypt, FVEncrypt, PaillierEncrypt
from federatedml.secureprotol._encrypt import Ciphertext, Encrypt
from federatedml.secureprotol.schemes import PrivacyKey

__all__ = [
    "CKKSEncrypt",
    "Ciphertext",
    "Encrypt",
    "FVEncrypt",
    "FlasheEncrypt",
    "PaillierEncrypt",
    "PrivacyKey",
]
