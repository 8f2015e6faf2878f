"""One client's cryptography in a dense round, on one thread and with no network."""

import itertools
import os
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from federatedml.bench.timing import Stopwatch
from federatedml.encoding import Selection, Tensor, WideCode
from federatedml.errors import FlasheError
from federatedml.framework.arbiter import add
from federatedml.framework.client import Session
from federatedml.framework.job import Parties, Party, Plan, Settings, Terms, new_scheme
from federatedml.framework.wire import Piece, decode, encode
from federatedml.kernel import Array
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
        ciphers = [new_scheme(self._plan.settings, client, clients) for client in range(senders or clients)]
        ciphers[0].generate_key()
        for cipher in ciphers[1:]:
            cipher.set_privacy_key(ciphers[0].get_privacy_key())
        secret = os.urandom(32)
        self._sessions = [Session(self._plan, j, cipher, secret, {}, bytes(32)) for j, cipher in enumerate(ciphers)]
        self._senders = bitmap(range(len(ciphers)))
        self._code = WideCode(self._plan.settings.bits, self._plan.modulus_bits)
        self._update = np.random.default_rng(0).standard_normal(parameters, np.float32) / 1000
        self._mean = np.zeros_like(self._update)
        self._round = 0

    def round(self) -> dict[str, float]:
        """Seconds to `encrypt` (of which `side` on statistics), to `add` one upload and to `decrypt`, and `bytes`."""
        self._round += 1
        (me, *others), watch, selection = self._sessions, Stopwatch(), Selection()
        spans, weight = self._plan.spans(self._round, self._plan.masking()), 1 / self._plan.clients
        if self._plan.settings.precompute:
            for span, senders in itertools.product(spans, (None, self._senders)):
                me.scheme.precompute(span, senders, 2**62)

        with watch("encrypt"):
            peaks = self._plan.layout.peaks(self._update)
        with watch("encrypt"), watch("side"):
            peaks = self._code.encode(np.append(peaks * weight, 1))  # and the sample count
            ranges_offer = self._seal(me, Stream.RANGES, peaks)
        ranges_total = _sum([ranges_offer, *(self._seal(other, Stream.RANGES, peaks) for other in others)])
        with watch("encrypt"), watch("side"):
            codec = self._plan.codec(self._open(ranges_total, Stream.RANGES, len(peaks))[:-1], weight, [self._round])
            loss = self._code.encode([1])
            loss_offer = self._seal(me, Stream.LOSS, loss)
        loss_total = _sum([loss_offer, *(self._seal(other, Stream.LOSS, loss) for other in others)])

        # Piece by piece, as in a job, where each is sent and freed while the next is made.
        size, sums = len(ranges_offer) + len(loss_offer), []
        for span in spans:
            with watch("encrypt"):
                upload = encode(me.seal(selection.take(codec, self._update, span), span))
            size, total = size + len(upload), _piece(upload)
            for other in others:
                upload = encode(other.seal(selection.take(codec, self._update, span), span))
                with watch("add"):
                    total = add(total, _piece(upload))
            sums.append(encode(total))

        with watch("decrypt"):
            self._open(loss_total, Stream.LOSS, len(loss))
            for span, data in zip(spans, sums, strict=True):
                open_sum = partial(me.open, _piece(data), span, self._senders)
                selection.put(codec, open_sum, span, len(self._sessions) * weight, self._mean)
        if not np.allclose(self._mean[::997], self._update[::997], atol=1e-5):
            raise FlasheError("the benchmark's sum came out wrong")
        return {**watch.seconds, "add": watch.seconds["add"] / len(others), "bytes": size}

    def _span(self, stream: Stream, length: int) -> Span:
        return Span(stream, self._round, 0, length, self._plan.masking())

    def _seal(self, session: Session, stream: Stream, digits: Array) -> bytes:
        return encode(session.seal(digits, self._span(stream, len(digits))))

    def _open(self, total: bytes, stream: Stream, length: int) -> Array:
        return self._code.decode(self._sessions[0].open(_piece(total), self._span(stream, length), self._senders))


def _piece(data: bytes) -> Piece:
    return cast(Piece, decode(data))


def _sum(uploads: Iterable[bytes]) -> bytes:
    return encode(reduce(add, map(_piece, uploads)))
