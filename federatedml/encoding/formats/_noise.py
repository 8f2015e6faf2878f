"""`privacy` with distributed noise: each site adds its share to a sum of clipped gradients, and all step on the total.

Noisy gradients are whole numbers on a public grid, since a sum of floats can show what is under it.
docs/privacy.md has the argument.
"""

import math

import numpy as np

from federatedml.encoding.format import Format, FormatState, Stage, Sums, Update
from federatedml.encoding.gaussian import add_noise
from federatedml.encoding.layout import Layout, Tensor
from federatedml.encoding.quantize import Integers
from federatedml.errors import ConfigError

MODULUS_BITS = 32  # half of its range is for the rows, and half for the noise
FINEST_GRID = 2**18  # steps in one `clip`
_TAIL = 10  # deviations


def grid_for(rows: int) -> int:
    """If a step expects so many rows from all sites. It has room for twice as many, and 100 more."""
    return min(FINEST_GRID, 2 ** (MODULUS_BITS - 2 - (2 * rows + 100).bit_length()))


class DistributedNoise(Stage):
    """Sums the clients' noisy gradients, and has each client's optimizer step on the total.

    The results differ by machine in their last bits, so the inner format then makes them one.
    """

    def __init__(self, inner: Format, grid: int, honest: int, modulus_bits: int) -> None:
        """Each round has at least `honest` clients whose noise no coalition knows."""
        super().__init__(inner)
        self._grid, self._honest, self._codec = grid, honest, Integers(modulus_bits)

    @property
    def passes(self) -> tuple[Layout, ...]:
        return (self.layout, *self.inner.passes)

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        if (step := update.step) is None or not sums.noise:
            raise ConfigError("under privacy with distributed noise, each round must follow one private step")
        deviation = sums.noise * self._grid / math.sqrt(self._honest)
        if _TAIL * deviation * math.sqrt(sums.clients) > 2 ** (MODULUS_BITS - 2):
            raise ConfigError(f"a noise of {sums.noise:.0f} times clip would leave nothing to learn: raise epsilon")

        noisy = Update(self.layout, step.gradient, counts={"rows": step.rows}, codec=self._codec)
        add_noise(noisy.values, deviation)
        sums.add_up(noisy, np.zeros(0))
        rows = np.asarray(noisy.statistics["rows"]).item() * len(sums.participants)
        step.take(noisy.values / (self._grid * rows))
        update.read()
        return self.inner.average(update, kept, sums)


class InTurns(Format):
    """For updates that are alike but for their last bits. All take the bits of one participant's, in turns.

    A mean would have to agree on ranges first, which takes a round trip more.
    """

    def __init__(self, layout: Layout, modulus_bits: int) -> None:
        self.layout, self._codec = layout, Integers(modulus_bits)
        self._words = Layout([Tensor("words", (layout.size * layout.dtype.itemsize // 4,))])

    @property
    def passes(self) -> tuple[Layout, ...]:
        return (self._words,)

    def average(self, update: Update, kept: FormatState, sums: Sums) -> FormatState:
        update.measure()
        if sums.client != sums.participants[sums.round_index % len(sums.participants)]:
            update.values[:] = 0
        sums.add_up(Update(self._words, update.values.view("<i4"), codec=self._codec), np.zeros(0))
        self.layout.largest_magnitudes(update.values)  # which refuses bits that are no finite floats
        return FormatState()
