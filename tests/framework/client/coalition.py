"""An arbiter that holds one client's every secret. It sees all traffic, and can make any sum pass."""

import itertools
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from federatedml.framework.client.door._summation import Summation
from federatedml.framework.client.door.keyring import Keyring, SumCipher
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Piece, Seed, Snapshot, Total, Weights
from federatedml.kernel import PRIME, RowSums, Source, pack, unpack
from federatedml.secureprotol.prf import Secret
from federatedml.secureprotol.schemes import Sealed
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.span import Span, Stream, purpose
from federatedml.secureprotol.transport import lock, unlock

COLLUDER = 1


class Sent(NamedTuple):
    """A ciphertext that an honest client has made. Its plaintext is only for telling whether a reading is right."""

    client: int
    ciphertext: Sealed
    plaintext: np.ndarray
    summation: Summation


class Coalition:
    """An interceptor. `cheat(coalition, sender, receiver, message)` may rewrite what it has recorded.

    It looks into honest clients only for what it has shown them itself: their transcripts, and the layout of a sum.
    """

    def __init__(self, monkeypatch, cheat=lambda *sent: None):
        self.cheat, self.keyrings, self.sums, self.sent = cheat, {}, {}, []
        self.uploads, self.seeds = defaultdict(list), defaultdict(list)  # by round, and by client
        self._snapshot = None
        make_keyring, begin_sum, seal = Keyring.__init__, Summation.__init__, SumCipher.seal

        def making_keyring(keyring, plan, scheme, *secrets):
            make_keyring(keyring, plan, scheme, *secrets)
            self.keyrings[scheme.client] = keyring

        def beginning_sum(summation, talk, *args):
            begin_sum(summation, talk, *args)
            self.sums[talk.link.me] = summation

        def sealing(cipher, plaintext, span):
            client, piece = cipher._scheme.client, seal(cipher, plaintext, span)
            if client != COLLUDER:
                integers = plaintext.integers(cipher._scheme.bits) if isinstance(plaintext, Source) else plaintext
                sent = Sent(client, piece.ciphertext, integers, self.sums[client])
                self.sent.append(sent)
                if purpose(span.stream) == Stream.UPDATE:
                    self.uploads[span.round_index].append(sent)
            return piece

        monkeypatch.setattr(Keyring, "__init__", making_keyring)
        monkeypatch.setattr(Summation, "__init__", beginning_sum)
        monkeypatch.setattr(SumCipher, "seal", sealing)

    def __call__(self, sender, receiver, message):
        if isinstance(message, Seed):
            self.seeds[sender].append(Secret(bytes(message.seed)))
        if isinstance(message, Snapshot) and sender != ARBITER:
            self._snapshot = message, self.keyrings[sender]
        return self.cheat(self, sender, receiver, message)

    def forged(self, receiver, message: Total, **totals):
        """A total that the receiver accepts. Statistics that are not named come out as its own, times the senders."""
        summation = self.sums[receiver]
        cipher, span, coding, among = summation._cipher, summation._span, summation._coding, summation._among
        statistics = [
            np.broadcast_to(totals.get(name, own * len(among)), own.shape)
            for name, own in summation._own.statistics.items()
        ]
        digits, bits = coding.statistic_code.encode(np.concatenate(statistics)), coding.modulus_bits
        senders = sum(1 << client for client in among)
        kind, header = type(message.ciphertext), message.ciphertext.header._replace(senders=senders)
        minus_masks = cipher._scheme.open(kind(header, pack(0 * digits, bits)), span)
        ciphertext = kind(header, pack(digits - minus_masks, bits))
        return replace(message, ciphertext=ciphertext, tag=_tag(cipher, digits, span, senders))

    def shifted(self, receiver, message: Total | Piece, by=1):
        """A sum with this added to every value, under a tag that the receiver accepts."""
        old, span = message.ciphertext, _span_of(message.ciphertext)
        change, bits = np.full(len(old), by, np.int32), old.header.modulus_bits
        ciphertext = type(old)(old.header, pack(unpack(old.body, bits, len(old)) + change, bits))
        tag = message.tag + _tag(self.sums[receiver]._cipher, change, span, senders=0)
        return replace(message, ciphertext=ciphertext, tag=tag % PRIME)

    def relocked(self, message: Weights, change):
        """The one piece of a small model, with `change` made to its bytes, under the clients' own key."""
        snapshot, keyring = self._snapshot
        key = keyring.snapshot_key(snapshot)
        change(data := np.frombuffer(unlock(key, 0, message.locked), np.uint8).copy())
        return Weights(b"".join(lock(key, 0, data.data)))

    def opens(self, stream, round_index, including=0):
        """Whether it can read a total of this sum, over any honest clients `including` one, given all self-masks."""
        sent = {one.client: one for one in self.sent if _place_of(one.ciphertext) == (stream, round_index, 0)}
        modulus, hidden_by = 2 ** sent[including].ciphertext.header.modulus_bits, {}
        for client, one in sent.items():
            seed = one.summation._cipher.seed
            if len(one.plaintext) == len(sent[including].plaintext):
                hidden_by[client] = self._readings_of(one, [Secret(seed)] if seed else [])[-1] - one.plaintext
        own = hidden_by.pop(including)
        groups = (group for size in range(len(sent)) for group in itertools.combinations(hidden_by.values(), size))
        return any(not (sum(group, own) % modulus).any() for group in groups)

    def readings(self, round_index):
        """For each set of honest uploads, their sum with all taken off that the coalition can take off."""
        options = [
            [(one.client, values) for values in self._readings_of(one, self.seeds[one.client])]
            for one in self.uploads[round_index]
        ]
        bits = self.keyrings[COLLUDER].plan.coding.modulus_bits
        for chosen in itertools.product(*([None, *each] for each in options)):
            if taken := [one for one in chosen if one]:
                total = sum(values for _, values in taken)
                yield tuple(sorted(client for client, _ in taken)), unpack(pack(total, bits), bits, len(total))

    def opened(self, round_index):
        """The readings that are not uniform noise, which would put half of the values beyond a quarter of the range."""
        quarter = 2 ** (self.keyrings[COLLUDER].plan.coding.modulus_bits - 2)
        return {who: values for who, values in self.readings(round_index) if np.mean(np.abs(values) > quarter) < 0.2}

    def _readings_of(self, sent, seeds):
        """Without the shared key's masks and the colluder's pairwise one, and then without each seed in turn."""
        keyring, sealed = self.keyrings[COLLUDER], sent.ciphertext
        if keyring.plan.protection.pairwise and COLLUDER in sent.summation._among:
            side = {"minus" if sent.client < COLLUDER else "plus": [keyring._pairs[sent.client]]}
            sealed = SeededMasks(**side, transcript=sent.summation._cipher._pairs.transcript).on(sealed, 0)[0]
        choices = [[], *zip(seeds)]
        return [keyring.scheme.open(SeededMasks(minus=one).on(sealed, 0)[0], _span_of(sealed)) for one in choices]


def _place_of(sealed):
    return sealed.header.stream, sealed.header.round_index, sealed.header.start


def _span_of(sealed):
    return Span(*_place_of(sealed), len(sealed))


def _tag(cipher, values, span, senders):
    tagger = cipher._tagger(span)
    rows = RowSums.blank(tagger.weights, span.width)
    rows.fill(values)
    return tagger.tag(rows, span, senders)
