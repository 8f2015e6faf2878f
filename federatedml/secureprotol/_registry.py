"""The names that `aggregator:` takes."""

from federatedml.secureprotol._ckks import CKKSEncrypt
from federatedml.secureprotol._encrypt import Encrypt
from federatedml.secureprotol._flashe import FlasheEncrypt
from federatedml.secureprotol._fv import FVEncrypt
from federatedml.secureprotol._paillier import PaillierEncrypt
from federatedml.secureprotol._plain import NoEncrypt

SCHEMES: dict[str, type[Encrypt]] = {
    "flashe": FlasheEncrypt,
    "paillier": PaillierEncrypt,
    "fv": FVEncrypt,
    "ckks": CKKSEncrypt,
    "plain": NoEncrypt,
}
