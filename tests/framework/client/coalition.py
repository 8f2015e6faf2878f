"""An arbiter that holds one client's every secret. It sees all traffic, and can make any sum pass."""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np

from federatedml.framework.client._exchange import Exchange
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Piece, Seed, Total
from federatedml.kernel import RowSums, pack, unpack
from federatedml.secureprotol.prf import Secret
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.span import Masking, Span, Stream, purpose

COLLUDER = 1


class Coalition:
    """An interceptor. `cheat(coalition, sender, receiver, message)` may rewrite what it has recorded.

    It looks into honest clients only for what it has shown them itself: their transcripts, and the layout of a sum.
    """

    def __init__(self, monkeypatch, cheat=lambda *sent: None):
        self.cheat, self.exchanges = cheat, {}
        self.uploads, self.seeds = defaultdict(list), defaultdict(list)  # by round, and by client
        start = Exchange.__init__

        def started(exchange, link, *args):
            start(exchange, link, *args)
            self.exchanges[link.me] = exchange

        monkeypatch.setattr(Exchange, "__init__", started)

    def __call__(self, sender, receiver, message):
        if isinstance(message, Seed):
            self.seeds[sender].append(Secret(bytes(message.seed)))
        is_update = isinstance(message, Piece) and purpose(message.ciphertext.header.stream) == Stream.UPDATE
        if is_update and sender not in (ARBITER, COLLUDER):
            self.uploads[message.ciphertext.round_index].append((sender, self._without_its_pair(sender, message)))
        return self.cheat(self, sender, receiver, message)

    def forged(self, receiver, message: Total, **totals):
        """A total that the receiver accepts. Statistics that are not named come out as its own, times the senders."""
        exchange = self.exchanges[receiver]
        session, span, senders = exchange._session, exchange._span, sum(1 << client for client in exchange._among)
        figures = [
            np.broadcast_to(totals.get(name, own * len(exchange._among)), own.shape)
            for name, own in exchange._figures.items()
        ]
        digits, bits = session.plan.statistic_code.encode(np.concatenate(figures)), session.plan.modulus_bits
        kind, header = type(message.ciphertext), message.ciphertext.header._replace(senders=senders)
        minus_masks = session.scheme.open(kind(header, pack(0 * digits, bits)), span)
        tagger = session._tagger(span)
        rows = RowSums.blank(tagger.weights, span.width)
        rows.fill(digits)
        ciphertext = kind(header, pack(digits - minus_masks, bits))
        return replace(message, ciphertext=ciphertext, tag=tagger.tag(rows, span, senders))

    def readings(self, round_index):
        """For each set of honest uploads, their sum with all taken off that the coalition can take off."""
        bits = self.exchanges[COLLUDER]._plan.modulus_bits
        options = [
            [
                (client, self._read(SeededMasks(minus=seeds).on(sealed, 0)[0]))
                for seeds in [[], *zip(self.seeds[client])]
            ]
            for client, sealed in self.uploads[round_index]
        ]
        for chosen in itertools.product(*([None, *each] for each in options)):
            if taken := [one for one in chosen if one]:
                total = sum(values for _, values in taken)
                yield tuple(sorted(client for client, _ in taken)), unpack(pack(total, bits), bits, len(total))

    def opened(self, round_index):
        """The readings that are not uniform noise, which would put half of the values beyond a quarter of the range."""
        quarter = 2 ** (self.exchanges[COLLUDER]._plan.modulus_bits - 2)
        return {who: values for who, values in self.readings(round_index) if np.mean(np.abs(values) > quarter) < 0.2}

    def _without_its_pair(self, sender, piece):
        colluder, shown = self.exchanges[COLLUDER]._session, self.exchanges[sender]
        if not colluder.plan.verdict.pairwise or COLLUDER not in shown._among:
            return piece.ciphertext
        side, view = "minus" if sender < COLLUDER else "plus", shown._session.pair_seeds(shown._among).transcript
        return SeededMasks(**{side: [colluder._pairs[sender]]}, transcript=view).on(piece.ciphertext, 0)[0]

    def _read(self, sealed):
        header = sealed.header
        span = Span(header.stream, header.round_index, 0, header.length, Masking.DOUBLE)
        return self.exchanges[COLLUDER]._session.scheme.open(sealed, span)
