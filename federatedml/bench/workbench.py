"""One client's cryptography in a dense round, on one thread and with no network."""

import itertools
import os
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from federatedml.bench.timing import Stopwatch
from federatedml.buffers import Buffer
from federatedml.encoding import Selection, Tensor, key_from, modulus_bits
from federatedml.errors import FlasheError
from federatedml.framework.arbiter import add
from federatedml.framework.arrays import hash_of
from federatedml.framework.client.door.keyring import Keyring, SumCipher
from federatedml.framework.job import Parties, Party, Plan, Settings, Terms
from federatedml.framework.wire import Piece, decode, encode
from federatedml.kernel import Array, held_to_aes_ni
from federatedml.secureprotol import Ciphertext, FlasheEncrypt
from federatedml.secureprotol.span import Span, Stream, bitmap


class Workbench:
    """Times client 0, and has `senders` clients upload so that it decrypts a true sum, which is checked.

    Encryption is all from a flat update to message bytes: finding ranges, the encrypted exchange
    of them, the loss, rounding, tags, masks and packing. Decryption is the way back.
    """

    def __init__(
        self, scheme: str, args: Mapping[str, Any], parameters: int, clients: int, senders: int | None = None
    ) -> None:
        parties = Parties("bench", tuple(Party("host", str(j)) for j in range(clients)), Party("arbiter", "arbiter"))
        self._plan = Plan(Terms(Settings.parse(scheme, args), 1, (Tensor("update", (parameters,)),)), parties)
        self._coding = self._plan.coding
        ciphers = [self._coding.new_scheme(client) for client in range(senders or clients)]
        ciphers[0].generate_key()
        for cipher in ciphers[1:]:
            cipher.set_privacy_key(ciphers[0].get_privacy_key())
        secret, self._participants = os.urandom(32), range(len(ciphers))
        pairs = {frozenset(pair): os.urandom(32) for pair in itertools.combinations(self._participants, 2)}
        self._keyrings = []
        for j, cipher in enumerate(ciphers):
            own = {peer: pairs[frozenset((j, peer))] for peer in self._participants if peer != j and cipher.encrypts}
            self._keyrings.append(Keyring(self._plan, cipher, secret, own, bytes(32)))
        self._senders = bitmap(self._participants)
        self._update = np.random.default_rng(0).standard_normal(parameters, np.float32) / 1000
        self._mean = np.zeros_like(self._update)
        self._round = 0

    def round(self) -> dict[str, float]:
        """Seconds to `encrypt` (of which `side` on statistics), to `add` one upload and to `decrypt`, and `bytes`."""
        self._round += 1
        (me, *others), watch, selection = self._keyrings, Stopwatch(), Selection()
        spans, weight = self._coding.spans(self._round, self._coding.masking()), 1 / self._plan.clients
        if self._plan.settings.precompute:
            for span, senders in itertools.product(spans, (None, self._senders)):
                if me.scheme.gains_by_precomputing(span, senders):
                    me.scheme.precompute(span, senders, 2**62)

        with watch("encrypt"):
            largest = self._coding.layout.largest_magnitudes(self._update)
        with watch("encrypt"), watch("side"):
            statistics = np.append(largest * weight, 1)  # and the sample count
            ranges_upload = self._seal(mine := self._cipher(me), Stream.RANGES, statistics)
        theirs = list(map(self._cipher, others))
        ranges_total = _sum([ranges_upload, *(self._seal(other, Stream.RANGES, statistics) for other in theirs)])
        with watch("encrypt"), watch("side"):
            key = key_from(self._update, largest, f"dither {self._round}")
            codec = self._coding.codec(
                self._coding.layout, self._open(mine, ranges_total, Stream.RANGES, len(statistics))[:-1], weight, key
            )
            loss_upload = self._seal(mine := self._cipher(me), Stream.LOSS, np.ones(1))
        loss_total = _sum([loss_upload, *(self._seal(other, Stream.LOSS, np.ones(1)) for other in theirs)])

        # Piece by piece, as in a job, where each is sent and freed while the next is made.
        size, sums = len(ranges_upload) + len(loss_upload), []
        for span in spans:
            with watch("encrypt"):
                upload = encode(mine.seal(selection.take(codec, self._update, span), span))
            size, total = size + len(upload), _piece(upload)
            for other in theirs:
                upload = encode(other.seal(selection.take(codec, self._update, span), span))
                with watch("add"):
                    total = add(total, _piece(upload))
            sums.append(encode(total))

        with watch("decrypt"):
            self._open(mine, loss_total, Stream.LOSS, 1)
            for span, data in zip(spans, sums, strict=True):
                open_sum = partial(mine.open, _piece(data), span, self._senders)
                selection.put(codec, open_sum, span, len(self._keyrings) * weight, self._mean)
                if self._plan.protection.pairwise:  # the sum goes into the transcript
                    hash_of([data])
        if not np.allclose(self._mean[::997], self._update[::997], atol=1e-5):
            raise FlasheError("the benchmark's sum came out wrong")
        return {**watch.seconds, "add": watch.seconds["add"] / len(others), "bytes": size}

    def _cipher(self, keyring: Keyring) -> SumCipher:
        return keyring.cipher(keyring.first_transcript, self._participants)

    def _span(self, stream: Stream, count: int) -> Span:
        return Span(stream, self._round, 0, count * self._coding.statistic_code.digits, self._coding.masking())

    def _seal(self, cipher: SumCipher, stream: Stream, statistics: Array) -> Buffer:
        return encode(cipher.seal_wide(self._coding.statistic_code, statistics, self._span(stream, len(statistics))))

    def _open(self, cipher: SumCipher, total: Buffer, stream: Stream, count: int) -> Array:
        digits = cipher.open(_piece(total), self._span(stream, count), self._senders)
        return self._coding.statistic_code.decode(digits)


class OnAesNi(Workbench):
    def round(self) -> dict[str, float]:
        with held_to_aes_ni():
            return super().round()


class CipherAlone:
    """`FlasheEncrypt`, from NumPy's default integers to bytes and back."""

    def __init__(self, parameters: int, clients: int) -> None:
        self._cipher, self._round = FlasheEncrypt(0, modulus_bits(16, clients)), 0
        self._cipher.generate_key()
        self._values = np.random.default_rng(0).integers(0, 2**16, parameters)

    def round(self) -> dict[str, float]:
        self._round, watch = self._round + 1, Stopwatch()
        with watch("encrypt"):
            data = self._cipher.encrypt(self._values, self._round).to_bytes()
        with watch("decrypt"):
            values = self._cipher.decrypt(Ciphertext.from_bytes(data))
        if not np.array_equal(values, self._values):
            raise FlasheError("the benchmark's values came out wrong")
        return {**watch.seconds, "bytes": len(data)}


def _piece(data: Buffer) -> Piece:
    return cast(Piece, decode(data))


def _sum(uploads: Iterable[Buffer]) -> Buffer:
    return encode(reduce(add, map(_piece, uploads)))
