"""`privacy` with distributed noise: each site adds its share to a sum of clipped gradients, and all step on the total.

Noisy gradients are whole numbers on a public grid, since a sum of floats can show what is under it.
docs/privacy.md has the argument.
"""

import math

import numpy as np

from federatedml.encoding.format import Format, FormatState, Stage, Sums, Update
from federatedml.encoding.gaussian import add_noise
from federatedml.encoding.layout import Layout
from federatedml.encoding.quantize import Integers
from federatedml.errors import ConfigError, IntegrityError

MODULUS_BITS = 32  # half of its range is for the rows, and half for the noise
FINEST_GRID = 2**18  # steps in one `clip`
_TAIL = 10  # deviations


def grid_for(rows: int) -> int:
    """If a step expects so many rows from all sites. It has room for twice as many, and 100 more."""
    return min(FINEST_GRID, 2 ** (MODULUS_BITS - 2 - (2 * rows + 100).bit_length()))


class DistributedNoise(Stage):
    """Sums the clients' noisy gradients, and has each client's optimizer step on the total.

    The inner format then averages the results, whose last bits differ by machine.
    """

    def __init__(self, inner: Format, grid: int, honest: int, modulus_bits: int) -> None:
        """Each round has at least `honest` clients whose noise no coalition knows."""
        super().__init__(inner)
        self._grid, self._honest, self._codec = grid, honest, Integers(modulus_bits)

    @property
    def passes(self) -> tuple[Layout, ...]:
        return (self.layout, *self.inner.passes)

    def opens(self, round_index: int) -> bool:
        return True

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        if (step := update.step) is None:
            raise ConfigError("under privacy with distributed noise, each round must follow one private step")
        needs = np.where(np.arange(sums.clients) == sums.client, step.noise, 0)
        totals = sums.agree({"rows": step.rows, "noise": needs}, None)
        noise = totals["noise"].max()  # each site's rows are hidden by the others' noise too
        if sums.takes_part and noise < step.noise:
            raise IntegrityError(f"the arbiter lowered the noise of round {sums.round_index}")
        deviation = noise * self._grid / math.sqrt(self._honest)
        if _TAIL * deviation * math.sqrt(sums.clients) > 2 ** (MODULUS_BITS - 2):
            raise ConfigError(f"a noise of {noise:.0f} times clip would leave nothing to learn: raise epsilon")

        noisy = Update(self.layout, step.gradient, codec=self._codec)
        add_noise(noisy.values, deviation)
        sums.add_up(noisy, np.zeros(0))
        step.take(noisy.values / (self._grid * totals["rows"].item()))
        update.read()
        return self.inner.average(update, kept, sums)
