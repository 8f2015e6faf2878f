"""Seeded combinations of the clients' tools on real FATE, broken off and resumed, against plain torch."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from federatedml.nn import Standardize
from tests.nn.real import InOrder, rows, run, state, trainer

SITES, ROUNDS = range(4), 3
CHOICES = {
    "local_tensors": [[], ["head.*"]],
    "proximal_mu": [0, 2],
    "outer_lr": [1, 0.7],
    "outer_momentum": [0, 0.9],
    "min_clients": [None, 3],
    "patience": [None, 5],
}
EXACT = [{}, {"pairwise": False}, {"aggregator": "fv"}, {"top_percent": 10}]  # no tensor here has over 64 values
LOSSY = [{"rank": 1}, {"rank": 1, "pairwise": False}, {"clipping": "aciq"}]


def build(site, args, scaling):
    torch.manual_seed(0)
    model = nn.Sequential(scaling, nn.Linear(8, 8), nn.Tanh())
    model.add_module("head", nn.Linear(8, 2 + site * bool(args["local_tensors"])))
    return model


def data(site):
    inputs, labels = rows(site).tensors
    return (inputs * 10.0 ** torch.arange(-3, 5) + site).masked_fill(inputs > 1.5, torch.nan), labels


def oracle(args):
    pooled = torch.cat([data(site)[0] for site in SITES]).double().numpy()
    mean, deviation = torch.tensor(np.nanmean(pooled, 0)), torch.tensor(np.nanstd(pooled, 0))
    models = [build(site, args, nn.Identity()) for site in SITES]
    shared = [[*(model[:3] if args["local_tensors"] else model).parameters()] for model in models]
    weights = nn.Parameter(nn.utils.parameters_to_vector(shared[0]).detach())
    outer = torch.optim.SGD([weights], args["outer_lr"], args["outer_momentum"], nesterov=args["outer_momentum"] > 0)
    for _ in range(ROUNDS):
        weights.grad = torch.zeros_like(weights)
        for site, model in enumerate(models):
            inner = torch.optim.SGD(model.parameters(), 0.1)
            for inputs, labels in DataLoader(TensorDataset(*data(site)), 16):
                inner.zero_grad()
                outputs = model(((inputs - mean) / deviation).nan_to_num().float())
                drift = nn.utils.parameters_to_vector(shared[site]) - weights.detach()
                (nn.functional.cross_entropy(outputs, labels) + args["proximal_mu"] / 2 * drift @ drift).backward()
                inner.step()
            share = len(data(site)[1]) / len(pooled)
            weights.grad += share * (weights - nn.utils.parameters_to_vector(shared[site])).detach()
        outer.step()
        for parameters in shared:
            nn.utils.vector_to_parameters(weights.detach().clone(), parameters)
    return [state(model) for model in models]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.extras) for seed in range(1, 14))])
def test_the_tools_together_match_the_oracle_and_a_resume_matches_the_unbroken_run(seed, tmp_path):
    rng, form = np.random.default_rng(seed), [*EXACT, *LOSSY][seed % 7]
    args = {key: values[rng.integers(2)] for key, values in CHOICES.items()}

    def client(ctx, site, emit, resumes=False):
        training = {"output_dir": str(site), "save_strategy": "epoch", "max_grad_norm": 0}
        own = {"bits": 24, **args, **form}
        fed = {"aggregator": own.pop("aggregator", "flashe")}
        model = build(site, args, Standardize(8))
        made = trainer(ctx, model, TensorDataset(*data(site)), training, fed, InOrder, **own)
        made.eval_dataset = TensorDataset(*data(9)) if site == 1 else None
        made.train(f"{site}/checkpoint-{3 + site}" if resumes else None)
        return state(model)

    unbroken, resumed = run(tmp_path, client, 4), run(tmp_path, lambda *party: client(*party, resumes=True), 4)
    for site, wanted in enumerate(oracle(args)):
        for name, values in wanted.items():
            if form in EXACT:  # the protocol's tests follow what the others hold back
                np.testing.assert_allclose(unbroken[site][name], values, atol=1e-5)
            np.testing.assert_array_equal(resumed[site][name], unbroken[site][name])
            if not (args["local_tensors"] and name.startswith("head")):
                assert np.array_equal(unbroken[site][name], unbroken[0][name])
