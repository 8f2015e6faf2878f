"""Federated averaging in a plain torch loop. The arbiter adds the sites' updates, and can read none of them."""

import sys

import torch
from fate.arch import Context
from fate.arch.launchers.multiprocess_launcher import launch
from sklearn.datasets import load_digits
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from federatedml.aggregation import SecureAggregatorClient, SecureAggregatorServer

ROUNDS = 10


def run(ctx: Context) -> None:
    ranks = [ctx.guest.rank, *ctx.hosts.ranks]
    if ctx.is_on_arbiter:
        server = SecureAggregatorServer(ranks)
        for _, round_ctx in ctx.ctxs_range(ROUNDS):
            server.secure_aggregate(round_ctx)
        return

    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels, mine = pixels.float() / 16, torch.arange(300 + ctx.rank, len(labels), len(ranks))
    torch.manual_seed(0)  # every site starts from the same weights
    model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.ReLU(), torch.nn.Linear(32, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    client = SecureAggregatorClient(bits=16)
    client.dh_exchange(ctx, ranks)
    for _, round_ctx in ctx.ctxs_range(ROUNDS):
        before = parameters_to_vector(model.parameters()).detach()
        for batch in mine.split(32):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(pixels[batch]), labels[batch]).backward()
            optimizer.step()
        update = parameters_to_vector(model.parameters()) - before  # it is small, so 16 bits lose little of it
        [mean] = client.secure_aggregate(round_ctx, [update], weight=len(mine))
        vector_to_parameters(before + mean, model.parameters())
    accuracy = (model(pixels[:300]).argmax(1) == labels[:300]).float().mean()
    print(f"{ctx.local.name}: held-out accuracy {accuracy:.4f}", flush=True)


if __name__ == "__main__":
    # FATE's launcher reads these from the command line, and hangs if the log level is missing.
    sys.argv[1:1] = ["--log_level", "WARNING", "--parties", "guest:9999", "host:10000", "host:10001", "arbiter:9998"]
    launch(run)
