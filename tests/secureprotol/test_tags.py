import os

import numpy as np
import pytest

from federatedml.kernel import PRIME, RowSums, signed_lane
from federatedml.secureprotol.span import Span, Stream
from federatedml.secureprotol.tags import Tagger

SPAN = Span(Stream.UPDATE, 1, 0, 3000)


def tag_of(tagger, values, span, senders):
    rows = RowSums.blank(tagger.weights, len(values))
    rows.fill(values)
    return tagger.tag(rows, span, senders)


@pytest.mark.parametrize("bits", [4, 20, 32, 42])
def test_tags_add_and_a_shift_by_half_the_modulus_never_passes(bits):
    values = np.random.default_rng(0).integers(-(2 ** (bits - 3)), 2 ** (bits - 3), (3, 3000)).astype(signed_lane(bits))
    total = values.sum(axis=0, dtype=values.dtype)
    for attempt in range(100):
        tagger = Tagger(os.urandom(32), bits)
        tag = sum(tag_of(tagger, row, SPAN, 1 << client) for client, row in zip((0, 1, 9), values, strict=True)) % PRIME
        assert tag_of(tagger, total, SPAN, 0b1000000011) == tag
        assert tag_of(tagger, total, SPAN, 0b0000000011) != tag
        shifted, at = total.copy(), 30 * attempt
        shifted[at] = int(total[at]) + (-(2 ** (bits - 1)) if total[at] >= 0 else 2 ** (bits - 1))
        assert tag_of(tagger, shifted, SPAN, 0b1000000011) != tag


def test_moving_values_between_rows_or_pieces_is_caught():
    tagger, values = Tagger(os.urandom(32), 20), np.zeros(3000, np.int32)
    values[5] = 1
    assert tag_of(tagger, values, SPAN, 1) != tag_of(tagger, np.roll(values, 1024), SPAN, 1)
    assert tag_of(tagger, values, SPAN, 1) != tag_of(tagger, values, Span(Stream.UPDATE, 1, 4096, 3000), 1)
