"""What TenSEAL is given to parse."""

import os
import re
import subprocess
import sys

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


@pytest.mark.extras
def test_each_of_pyfhels_libraries_keeps_to_its_own_memory_pool():
    """One that shared another's would free it a second time at exit. The loader says what it binds to what."""
    code = "from federatedml.secureprotol import FVEncrypt; FVEncrypt(backend='pyfhel').generate_key()"
    environment = {**os.environ, "LD_DEBUG": "bindings"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=120)
    bindings = set(re.findall(r"binding file (\S+) \S+ to (\S+) .*global_memory_pool", run.stderr))
    assert (run.returncode, any("libAfhel" in user for user, _ in bindings)) == (0, True)
    assert [user for user, owner in bindings if user != owner] == []
