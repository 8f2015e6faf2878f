"""What every party works out alike from the agreed terms."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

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
    Format,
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
from federatedml.errors import ConfigError
from federatedml.framework.job._parties import Parties
from federatedml.framework.job._review import new_scheme, review
from federatedml.framework.job._settings import Settings
from federatedml.framework.job._terms import Terms
from federatedml.kernel import Array, Places
from federatedml.secureprotol.span import MAX_UPLOADS, Masking, Span, Stream


class Quorum(NamedTuple):
    needed: int
    among: Collection[int]


class Plan:
    def __init__(self, terms: Terms, parties: Parties) -> None:
        self.terms, self.parties, self.settings, self.rounds = terms, parties, terms.settings, terms.rounds
        self.verdict = review(self.settings, parties)
        self.clients, self.shares_noise = len(parties.clients), self.verdict.sharing_noise > 1
        if self.shares_noise:
            self.settings = replace(
                self.settings, bits=max(self.settings.bits, MODULUS_BITS - modulus_bits(0, self.clients))
            )
        self.modulus_bits = modulus_bits(self.settings.bits, self.clients)
        self.grid = grid_for(self.clients * (self.settings.step_rows or 0)) if self.shares_noise else FINEST_GRID
        self.validate_every = 0  # rounds, once set-up has shown that a site has a validation set
        self.layout = Layout(terms.tensors)
        self.rounds_done = terms.resumes_after or 0
        self.format = _format(self.settings, self.layout, self.rounds_done + 1, self.verdict.pairwise)
        if (self.settings.outer_lr, self.settings.outer_momentum) != (1, 0):
            self.format = Outer(self.format, self.settings.outer_lr, self.settings.outer_momentum)
        if self.shares_noise:
            self.format = DistributedNoise(self.format, self.grid, self.verdict.sharing_noise, self.modulus_bits)
        self._has_untrained = any(tensor.kind in ("buffer", "extra") for tensor in terms.tensors)
        self.min_clients = self.settings.min_clients or self.clients
        self.allows_dropouts = self.min_clients < self.clients
        scheme = new_scheme(self.settings, 0, self.clients)
        self.verifies = self.settings.verify and scheme.encrypts
        self.gives_up = self.allows_dropouts and self.verdict.pairwise  # on a round that loses a client
        self.takes_majority = self.gives_up or (self.allows_dropouts and self.settings.needs_validation)
        self.has_pairs = scheme.encrypts  # of clients, each with a secret
        self.statistic_code = WideCode(self.settings.bits, self.modulus_bits)
        self.exact_code = WideCode(self.settings.bits, self.modulus_bits, FLOAT32)
        self.piece_width = scheme.piece_width
        self.passes = self.format.passes
        self.attempts = MAX_UPLOADS // len(self.passes)  # at one round
        self.upload_bytes = scheme.value_bytes * sum(each.size for each in self.passes) * self.format.percent(1) / 100
        self.require_room(copies=2)

    def opens(self, round_index: int) -> bool:
        """Whether a round opens with an exchange: for the format, for its roll's weight, or for what is not trained."""
        return self.format.opens(round_index) or self.allows_dropouts or self._has_untrained

    def validates(self, round_index: int) -> bool:
        if self.settings.privacy or not self.validate_every:  # privacy does not cover validation rows
            return False
        return round_index % self.validate_every == 0 or round_index == self.rounds

    def masking(self, adaptive_choice: Masking = Masking.DOUBLE) -> Masking:
        if not self.settings.scheme_class.has_masks:
            return Masking.NONE
        return adaptive_choice if self.settings.masking == "adaptive" else Masking[self.settings.masking.upper()]

    def codec(self, layout: Layout, ranges: Array, weight: float, seed: list[int]) -> Codec:
        if not self.settings.scheme_class.encrypts:
            return Unquantized(weight)
        dither = None if self.verdict.pairwise else seed
        return Quantizer(layout, ranges, weight, self.settings.bits, self.clients, dither)

    def spans(
        self, round_index: int, masking: Masking, positions: Mapping[int, Places] | None = None, upload: int = 0
    ) -> list[Span]:
        """The pieces of one of a round's uploads, which are counted through all its passes and attempts."""
        spans, size = [], self.passes[upload % len(self.passes)].size
        for start in range(0, size, self.piece_width):
            width = min(self.piece_width, size - start)
            within = None if positions is None else {j: sent.within(start, width) for j, sent in positions.items()}
            spans.append(Span(Stream.UPDATE.of_upload(upload), round_index, start, width, masking, within))
        return spans

    def exact_spans(self, round_index: int, upload: int, values: int) -> list[Span]:
        """The pieces that follow them. Each holds the digits of whole values."""
        digits, stream = self.exact_code.digits, Stream.EXACT.of_upload(upload)
        each = self.piece_width // digits
        return [
            Span(stream, round_index, index * self.piece_width, min(each, values - at) * digits, self.masking())
            for index, at in enumerate(range(0, values, each))
        ]

    def closing_quorum(self, in_last_sum: Collection[int]) -> Quorum:
        """Who must vouch for the model, so that too few are left to vouch for another.

        Another sum of the last round would be of a later attempt, among `min_clients` of this one's senders who
        did not take it. But any client can be told that a round or its validation was given up, and
        there it takes a majority.
        """
        everyone = range(self.clients)
        if self.takes_majority:
            return Quorum(min(self.min_clients, self.clients // 2 + 1), everyone)
        if self.allows_dropouts:
            return Quorum(min(self.min_clients, len(in_last_sum) - self.min_clients + 1), in_last_sum)
        return Quorum(self.clients, everyone)

    def require_room(self, copies: int) -> None:
        """FATE's queues hold an upload and its sum whole, however small the pieces are."""
        needed, room = copies * self.upload_bytes, _memory() / 2
        if needed > room:
            raise ConfigError(
                f"{self.settings.scheme} with these settings makes each upload of {self.layout.size:,} values about "
                f"{size_text(self.upload_bytes)}. A round would hold {size_text(needed)}, and half of this machine's "
                f"memory is {size_text(room)}. Use batch: true, aggregator: flashe or a smaller model"
            )


def _format(settings: Settings, layout: Layout, first_round: int, pairwise: bool) -> Format:
    """The format that the settings ask for, from its last stage to its first."""
    if settings.rank and has_matrices(layout, settings.rank):
        return Feedback(LowRank(layout, settings.rank))
    chosen: Format = BySenders(layout) if settings.sparse and settings.normalize == "senders" else Dense(layout)
    if settings.clipping == "aciq":
        chosen = Aciq(chosen, settings.bits, first_round, is_wary=pairwise)
    if settings.sparse:
        chosen = TopK(chosen, settings.percent)
    return chosen if isinstance(chosen, Dense) else Feedback(chosen)


def _memory() -> int:
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total
