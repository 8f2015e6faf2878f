"""The names that `aggregator:` takes."""

from federatedml.secureprotol.schemes._ckks import CKKS
from federatedml.secureprotol.schemes._flashe import Flashe
from federatedml.secureprotol.schemes._fv import FV
from federatedml.secureprotol.schemes._paillier import Paillier
from federatedml.secureprotol.schemes._plain import Plain
from federatedml.secureprotol.schemes._scheme import Scheme

SCHEMES: dict[str, type[Scheme]] = {
    "flashe": Flashe,
    "paillier": Paillier,
    "fv": FV,
    "ckks": CKKS,
    "plain": Plain,
}
