"""Quantile bins and their weight of evidence over three sites' rows, from encrypted counts.

Each edge is found by halving an interval: the sites count their rows up to its middle, and sum the counts.
So every site learns the edges, each of which is some row's value, and the counts on the way. The arbiter does not.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from fate.arch import Context
from fate.arch.launchers.multiprocess_launcher import launch

from federatedml.aggregation import SecureAggregatorClient, SecureAggregatorServer

FILES = ["guest.csv", "host_1.csv", "host_2.csv"]
QUANTILES = np.array([0.2, 0.4, 0.6, 0.8])
BOUND, HALVINGS = 2.0**20, 72  # no value is larger, and so many halvings leave an interval under 1e-15


def run(ctx: Context) -> None:
    ranks = [ctx.guest.rank, *ctx.hosts.ranks]
    if ctx.is_on_arbiter:
        server = SecureAggregatorServer(ranks)
        for _ in range(1 + HALVINGS + 1):
            server.secure_aggregate(ctx)
        return

    rows = pd.read_csv(Path(__file__).parent / "data" / FILES[ctx.rank], index_col="id")
    labels, values = rows.pop("y").to_numpy(), rows.to_numpy()[:, :, None]
    client = SecureAggregatorClient()
    client.dh_exchange(ctx, ranks)

    all_rows = client.secure_aggregate(ctx, len(rows))
    wanted = np.floor(QUANTILES * (all_rows - 1)) + 1  # how many rows lie up to each edge
    low, high = (np.full((rows.shape[1], len(QUANTILES)), bound) for bound in (-BOUND, BOUND))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_enough = client.secure_aggregate(ctx, (values <= middle).sum(0)) >= wanted
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)

    edges = np.column_stack([high, np.full(len(high), np.inf)])
    up_to = client.secure_aggregate(ctx, [(values[labels == label] <= edges).sum(0) for label in (0, 1)])
    counts = np.diff(up_to, prepend=0)
    shares = (counts + 0.5) / (counts + 0.5).sum(-1, keepdims=True)  # the half keeps an empty bin's evidence finite
    if ctx.is_on_guest:
        columns = {"up_to": edges, "rows": counts.sum(0), "woe": np.log(shares[0] / shares[1])}
        features = pd.Index(rows.columns.repeat(edges.shape[1]), name="feature")
        table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, features)
        table.to_csv("weight_of_evidence.csv")
        print(table.head(10), flush=True)


if __name__ == "__main__":
    # FATE's launcher reads these from the command line, and hangs if the log level is missing.
    sys.argv[1:1] = ["--log_level", "WARNING", "--parties", "guest:9999", "host:10000", "host:10001", "arbiter:9998"]
    launch(run)
