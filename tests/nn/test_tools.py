"""Validation, stopping, local tensors, FedProx and `Standardize`, on real FATE, against plain torch."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset
from transformers import TrainerCallback

from federatedml import ConfigError
from federatedml.nn import SecureFedAVGClient, Standardize
from federatedml.nn.model import TorchModel
from federatedml.nn.standardize import fit
from federatedml.nn.training._proximal import Proximal
from tests.nn.real import InOrder, rows, run, same, small_model, state, trainer


def test_fedprox_refuses_an_optimizer_that_takes_only_sparse_gradients():
    with pytest.raises(ConfigError, match="proximal_mu"):
        Proximal(1, torch.optim.SparseAdam(nn.Embedding(2, 2, sparse=True).parameters()))


def with_head(classes=2):
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Linear(16, classes))


def test_an_early_stop_leaves_the_best_model_with_each_sites_own_head_and_a_resume_keeps_it(tmp_path):
    def client(ctx, number, emit, epochs=30, resume=None):
        seen = {}

        class Watched(SecureFedAVGClient):
            def on_federation(self, ctx, aggregator, *args, **kwargs):
                super().on_federation(ctx, aggregator, *args, **kwargs)
                seen[aggregator.round] = state(self.model), aggregator.last_round.validation

        training = {"num_train_epochs": epochs, "output_dir": str(number), "load_best_model_at_end": True}
        training |= {"save_strategy": "epoch", "evaluation_strategy": "epoch"}
        inputs, labels = rows(9).tensors
        args = {"patience": 4, "local_tensors": ["2.*", "1.running_*"], "outer_momentum": 0.5}
        made = trainer(ctx, with_head(2 + number), rows(number), training, kind=Watched, **args)
        made.eval_dataset = TensorDataset(inputs, torch.where(inputs[:, 1] > 0.4, 1 - labels, labels))
        made.train(resume and f"{number}/checkpoint-{resume * (3 + number)}")
        return state(made.model), seen

    results = run(tmp_path, client, 2)
    (first, seen), (second, _) = results[0], results[1]
    best = min(seen, key=lambda index: seen[index][1]["loss"])
    assert max(seen) == best + 4 < 30
    assert all(same([results[site][0], results[site][1][best][0]]) for site in (0, 1))
    assert [name for name in first if not np.array_equal(first[name], second[name])] == [
        "1.running_mean", "1.running_var", "2.weight", "2.bias",
    ]  # fmt: skip
    resumed = run(tmp_path, lambda *args: client(*args, resume=best + 1), 2)
    assert list(resumed[0][1]) == [best + 2, best + 3, best + 4]
    assert all(same([results[site][0], resumed[site][0]]) for site in (0, 1))


@pytest.mark.parametrize(("hook", "step", "last"), [("on_step_end", 4, 2), ("on_epoch_end", 3, 2)])
def test_a_callback_at_one_site_ends_the_job_with_the_next_round(hook, step, last, tmp_path):
    def stop(self, args, state, control, **kwargs):
        control.should_training_stop |= state.global_step == step

    def client(ctx, number, emit):
        callbacks = [] if number else [type("Stop", (TrainerCallback,), {hook: stop})]
        kind = partial(SecureFedAVGClient, callbacks=callbacks)
        made = trainer(ctx, small_model(), rows(number), {"num_train_epochs": 9}, kind=kind)
        made.train()
        return state(made.model), made.state.global_step

    results = run(tmp_path, client, 2)
    assert same([results[0][0], results[1][0]])
    assert (results[0][1], results[1][1]) == (3 * last, 4 * last)


def test_patterns_that_match_nothing_or_half_of_a_tied_tensor_are_errors():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    with pytest.raises(ConfigError, match="'1' matches nothing"):
        TorchModel(model, ["0.*", "1"])
    model[1].weight = model[0].weight
    with pytest.raises(ConfigError, match=r"has 1\.weight but not 0\.weight"):
        TorchModel(model, ["1.*"])


def test_fedprox_with_outer_momentum_matches_plain_torch(tmp_path):
    def client(ctx, number, emit):
        torch.manual_seed(0)
        training = {"per_device_train_batch_size": 8, "gradient_accumulation_steps": 2, "max_grad_norm": 0}
        args = {"proximal_mu": 2, "outer_lr": 0.7, "outer_momentum": 0.9, "bits": 24}
        (made := trainer(ctx, small_model(), rows(number), training, kind=InOrder, **args)).train()
        return nn.utils.parameters_to_vector(made.model.parameters()).detach().numpy()

    torch.manual_seed(0)
    model = small_model()
    weights = nn.Parameter(nn.utils.parameters_to_vector(model.parameters()).detach())
    outer = torch.optim.SGD([weights], 0.7, 0.9, nesterov=True)
    for _ in range(3):
        weights.grad = torch.zeros_like(weights)
        for site in range(2):
            nn.utils.vector_to_parameters(weights.detach().clone(), model.parameters())
            inner = torch.optim.SGD(model.parameters(), 0.1)
            for inputs, labels in torch.utils.data.DataLoader(rows(site), 16):
                inner.zero_grad()
                drift = nn.utils.parameters_to_vector(model.parameters()) - weights.detach()
                (nn.functional.cross_entropy(model(inputs), labels) + drift.square().sum()).backward()
                inner.step()
            weights.grad += (
                (weights - nn.utils.parameters_to_vector(model.parameters())).detach() * len(rows(site)) / 112
            )
        outer.step()
    np.testing.assert_allclose(run(tmp_path, client, 2)[0], weights.detach(), atol=1e-5)


def columns(site):
    rng = np.random.default_rng(site)
    values = rng.normal(1 + site, 1, (100 + 333 * site, 8)) * [1e-6, 1e-3, 1, 1e3, 1e9, 1, 0, 1] + [
        0,
        0,
        0,
        0,
        0,
        1e9,
        7,
        0,
    ]
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, 7] = np.nan
    values[:, 0] *= 1 if site else np.nan
    return values


@pytest.mark.parametrize("args", [{}, {"pairwise": True, "bits": 4}, {"min_clients": 2, "top_percent": 10}], ids=str)
def test_standardize_has_the_pooled_moments(args, tmp_path):
    def client(ctx, number, emit):
        model, values = nn.Sequential(Standardize(8), small_model()).float(), torch.tensor(columns(number))
        data = TensorDataset(values, (values[:, 2] > 2).long())
        trainer(ctx, model, data, {"num_train_epochs": 1, "dataloader_drop_last": True}, **args).train()
        return state(model), model[0](values).numpy()

    results, pooled = run(tmp_path, client), np.concatenate([columns(site) for site in range(3)])[:, :7]
    assert same([results[site][0] for site in range(3)])
    np.testing.assert_allclose(results[0][0]["0.mean"], [*np.nanmean(pooled, 0), 0], rtol=1e-12)
    np.testing.assert_allclose(results[0][0]["0.deviation"], [*np.nanstd(pooled[:, :6], 0), 1, 1], rtol=1e-6)
    scaled = np.concatenate([results[site][1] for site in range(3)])
    assert scaled.dtype == np.float32
    assert not scaled[:, :7][np.isnan(pooled)].any()
    np.testing.assert_allclose(scaled.mean(0), 0, atol=1e-5)


def test_standardize_refuses_to_run_unfitted_and_keeps_what_it_was_given():
    with pytest.raises(ConfigError, match="not fitted"):
        Standardize(2)(torch.ones(1, 2))
    fit(layer := Standardize(2, [1e9, 0], [1, 2]).half(), [torch.ones(3, 2)], lambda own: own)
    assert layer(torch.tensor([[1e9 + 3, 4]], dtype=torch.float64)).tolist() == [[3, 2]]
    with pytest.raises(ConfigError, match="has 2 features"):
        layer(torch.ones(1, 3))


def test_a_forged_mean_does_not_make_a_sites_second_sum_a_function_of_its_count():
    """Far from the site's own mean, each squared deviation is the same, and its rounding would spell the count out."""

    def second_summand(seed):
        sent = []

        def total_of(values):
            sent.append(values)
            return np.repeat([1000.0, 2.0**70], 4) if len(sent) == 1 else values

        fit(Standardize(4), [torch.randn(50, 4, generator=torch.Generator().manual_seed(seed))], total_of)
        return sent[1]

    assert (second_summand(0) == second_summand(0)).all()
    assert (second_summand(0) != second_summand(1)).any()
    np.testing.assert_allclose(second_summand(0), second_summand(1), rtol=1e-9)
