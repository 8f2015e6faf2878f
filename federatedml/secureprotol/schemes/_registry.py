"""The names that `aggregator:` takes."""

from federatedml.secureprotol.schemes._ckks import CKKSEncrypt
from federatedml.secureprotol.schemes._flashe import FlasheEncrypt
from federatedml.secureprotol.schemes._fv import FVEncrypt
from federatedml.secureprotol.schemes._paillier import PaillierEncrypt
from federatedml.secureprotol.schemes._plain import NoEncrypt
from federatedml.secureprotol.schemes._scheme import Encrypt

SCHEMES: dict[str, type[Encrypt]] = {
    "flashe": FlasheEncrypt,
    "paillier": PaillierEncrypt,
    "fv": FVEncrypt,
    "ckks": CKKSEncrypt,
    "plain": NoEncrypt,
}
