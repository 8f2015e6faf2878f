"""What TenSEAL is given to parse."""

import numpy as np
import pytest

from federatedml import FormatError
from federatedml.secureprotol.schemes._lattice import TenSealRing


@pytest.mark.parametrize("kind", [{"plain": 65537}, {"scale_bits": 20}], ids=["fv", "ckks"])
def test_an_item_of_several_ciphertexts_is_refused_before_any_is_unpacked(kind):
    """One of zeros takes 158 bytes, and megabytes once it is unpacked."""
    parameters = {"degree": 4096, "primes": [40, 17], "slots": 2048, **kind}
    ring = TenSealRing(parameters, TenSealRing.new_secret(parameters))
    item = ring.encrypt(np.arange(2048))
    assert ring.decrypt(ring.load(item))[7] == 7
    ring._vector_from = lambda *args: pytest.fail("it was unpacked")
    with pytest.raises(FormatError, match="wrong shape"):
        ring.load(item + item)
