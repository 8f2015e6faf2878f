"""How a job's numbers travel: their format, their width, and the pieces into which they are cut."""

import copy
import itertools
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from federatedml.checks import size_text
from federatedml.encoding import (
    FINEST_GRID,
    FLOAT32,
    MODULUS_BITS,
    Aciq,
    BySenders,
    Codec,
    Dense,
    DistributedNoise,
    Feedback,
    Float64Code,
    Format,
    IntegerCode,
    InTurns,
    Layout,
    LowRank,
    Outer,
    Quantizer,
    TopK,
    Unquantized,
    WideCode,
    grid_for,
    has_matrices,
    modulus_bits,
)
from federatedml.errors import ConfigError, TrainingDataError
from federatedml.framework.job._review import Protection, new_scheme
from federatedml.framework.job._settings import Settings
from federatedml.framework.job._terms import Terms
from federatedml.kernel import Array, Places
from federatedml.secureprotol.schemes import Scheme
from federatedml.secureprotol.span import Masking, Span, Stream


class Coding:
    """How floats become the integers that are summed, and how those are cut into pieces. It holds no secret."""

    def __init__(self, terms: Terms, clients: int, protection: Protection) -> None:
        settings, self.layout = terms.settings, Layout(terms.tensors)
        if not self.layout.size and not settings.calls:
            raise TrainingDataError("the model has nothing to train: every parameter is frozen")
        self.bits, self.grid = settings.bits, FINEST_GRID  # the grid has so many steps in one `clip` of `privacy`
        if protection.distributes_noise or (settings.calls == "exact" and settings.scheme_class.has_masks):
            self.bits = max(self.bits, MODULUS_BITS - modulus_bits(0, clients))
        if protection.distributes_noise:
            self.grid = grid_for(clients * (settings.step_rows or 0))
        self.modulus_bits = modulus_bits(self.bits, clients)
        self.format = _format(settings, self.layout, (terms.resumes_after or 0) + 1)
        if protection.distributes_noise:
            self.format = InTurns(self.layout, self.modulus_bits)
        if (settings.outer_lr, settings.outer_momentum) != (1, 0):
            self.format = Outer(self.format, settings.outer_lr, settings.outer_momentum)
        if protection.distributes_noise:
            self.format = DistributedNoise(self.format, self.grid, protection.sharing_noise, self.modulus_bits)
        self.statistic_code = WideCode(self.bits, self.modulus_bits)
        width = self.bits, self.modulus_bits
        self.exact_codes = WideCode(*width, FLOAT32), IntegerCode(*width), Float64Code(*width)
        self._settings, self._clients = replace(settings, bits=self.bits), clients
        self._scheme = self.new_scheme(0)

    def of_call(self, layout: Layout) -> "Coding":
        """A program's calls each have shapes of their own. The layout has those that are quantized."""
        coding = copy.copy(self)
        coding.layout, coding.format = layout, Dense(layout)
        return coding

    def new_scheme(self, client: int) -> Scheme:
        return new_scheme(self._settings, client, self._clients)

    def masking(self, adaptive_choice: Masking = Masking.DOUBLE) -> Masking:
        if not self._scheme.has_masks:
            return Masking.NONE
        return adaptive_choice if self._settings.masking == "adaptive" else Masking[self._settings.masking.upper()]

    def codec(self, layout: Layout, ranges: Array, weight: float, dither_key: bytes) -> Codec:
        if not self._scheme.encrypts:
            return Unquantized(weight)
        return Quantizer(layout, ranges, weight, self.bits, self._clients, dither_key)

    def spans(
        self, round_index: int, masking: Masking, positions: Mapping[int, Places] | None = None, upload: int = 0
    ) -> list[Span]:
        """The pieces of one of a round's uploads, which are counted through all its passes and attempts."""
        passes, piece_width = self.format.passes, self._scheme.piece_width
        spans, size = [], passes[upload % len(passes)].size
        for start in range(0, size, piece_width):
            width = min(piece_width, size - start)
            within = None if positions is None else {j: sent.within(start, width) for j, sent in positions.items()}
            spans.append(Span(Stream.UPDATE.of_upload(upload), round_index, start, width, masking, within))
        return spans

    def exact_spans(self, round_index: int, upload: int, counts: Sequence[int]) -> list[list[Span]]:
        """The pieces that follow them, for so many values in each of `exact_codes`. A piece holds whole values."""
        stream, piece_width, masking = Stream.EXACT.of_upload(upload), self._scheme.piece_width, self.masking()
        starts = itertools.count(0, piece_width)

        def pieces(count: int, digits: int) -> list[Span]:
            each = piece_width // digits
            widths = (min(each, count - at) * digits for at in range(0, count, each))
            return [Span(stream, round_index, next(starts), width, masking) for width in widths]

        return [pieces(count, code.digits) for count, code in zip(counts, self.exact_codes, strict=True)]

    def require_room(self, copies: int, exact: Sequence[int] = ()) -> None:
        """FATE's queues hold an upload and its sum whole, however small the pieces are."""
        values = sum(each.size for each in self.format.passes) * self.format.percent(1) / 100
        digits = sum(count * code.digits for count, code in zip(exact, self.exact_codes, strict=False))
        upload_bytes = self._scheme.value_bytes * (values + digits)
        needed, room = copies * upload_bytes, _memory() / 2
        if needed > room:
            size = self.layout.size + sum(exact)
            raise ConfigError(
                f"{self._settings.scheme} with these settings makes each upload of {size:,} values about "
                f"{size_text(upload_bytes)}. A round would hold {size_text(needed)}, and half of this machine's "
                f"memory is {size_text(room)}. Use batch: true, aggregator: flashe or fewer values"
            )


def _format(settings: Settings, layout: Layout, first_round: int) -> Format:
    """The format that the settings ask for, from its last stage to its first."""
    if settings.rank and has_matrices(layout, settings.rank):
        return Feedback(LowRank(layout, settings.rank))
    chosen: Format = BySenders(layout) if settings.sparse and settings.normalize == "senders" else Dense(layout)
    if settings.clipping == "aciq":
        chosen = Aciq(chosen, settings.bits, first_round)
    if settings.sparse:
        chosen = TopK(chosen, settings.percent)
    return chosen if isinstance(chosen, Dense) else Feedback(chosen)


def _memory() -> int:
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total
