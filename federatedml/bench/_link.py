"""How much of a distant link's rate one upload gets."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from fate.arch import Context

from federatedml.bench.timing import Spread, spread
from federatedml.deploy.links import Distant
from federatedml.deploy.processes import Emit, Federation, local_parties
from federatedml.federation import FateEngine, parties_of
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Lane, ReliableChannel
from federatedml.secureprotol.schemes import PIECE_BYTES

_DEADLINE = 600


def link_share(size: int, bits_per_second: float, round_trip: float, repeats: int) -> Spread:
    """From when the first piece is sent until the last is read, with nothing known of the link at first."""
    pieces = [bytes(min(PIECE_BYTES, size - at)) for at in range(0, size, PIECE_BYTES)]

    def upload(ctx: Context, party: int) -> float:
        engine = Distant(FateEngine(ctx), round_trip, bits_per_second)
        with closing(ReliableChannel(engine, *parties_of(ctx), _DEADLINE)) as channel:
            if party == ARBITER:
                channel.send(0, Lane.CONTROL, b"go")
                for _ in pieces:
                    channel.receive([0], Lane.BULK, _DEADLINE)
                moment = time.monotonic()
            else:
                channel.receive([ARBITER], Lane.CONTROL, _DEADLINE)
                moment = time.monotonic()
                for piece in pieces:
                    channel.send(ARBITER, Lane.BULK, piece)
                channel.flush(_DEADLINE)
        engine.drain()
        return moment

    def main(ctx: Context, party: int, emit: Emit) -> list[float]:
        return [upload(each, party) for _, each in ctx.ctxs_range(repeats)]

    with tempfile.TemporaryDirectory(prefix="flashe-") as logs:
        moments = Federation(local_parties(1), Path(logs), _DEADLINE).run(main)
    seconds = np.subtract(moments[ARBITER], moments[0])
    return spread((8 * size / bits_per_second / seconds).tolist())
