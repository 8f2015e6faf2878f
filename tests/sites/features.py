"""One short job for each main feature, to be run on a device or beside other versions of our libraries."""

import os

import numpy as np
import torch

from federatedml.nn import Standardize
from tests.nn.real import rows, run, same, serve, small_model, trainer

STEPS = {"training": {"max_steps": 6}, "fed": {"aggregate_strategy": "steps"}}
PRIVACY = {"epsilon": 8, "delta": 1e-5, "clip": 1}


def with_layer(layer):
    return lambda: torch.nn.Sequential(layer(8), small_model())


def with_lora():
    from peft import LoraConfig, inject_adapter_in_model

    return inject_adapter_in_model(LoraConfig(r=2, target_modules=["0", "2"]), small_model())


FEATURES = {
    "default": {},
    "buffers": {"model": with_layer(torch.nn.BatchNorm1d)},
    "standardize": {"model": with_layer(Standardize)},
    "rank": {"rank": 2},
    "sparse": {"top_percent": 20},
    "dropouts": {"min_clients": 2},
    "validation": {
        "training": {"load_best_model_at_end": True, "evaluation_strategy": "epoch", "save_strategy": "epoch"}
    },
    "tools": {"outer_momentum": 0.5, "proximal_mu": 0.1, "local_tensors": ["2.bias"]},
    "lora": {"model": with_lora},
    "local_noise": {"privacy": PRIVACY},
    "distributed_noise": {"privacy": PRIVACY, **STEPS},
}


def on_cpu(model):
    return {
        name: tensor.cpu().double().numpy().copy() for name, tensor in model.state_dict().items() if name != "2.bias"
    }


def run_features(out, site_files, prepare=dict):
    """Each feature's model, which has moved and is one at all clients. `prepare` gives more training arguments."""

    def client(ctx, number, emit):
        os.environ["FLASHE_SITE"], more, models = str(site_files[number]), prepare(), {}
        for name, args in FEATURES.items():
            torch.manual_seed(0)
            model, args = args.get("model", small_model)(), {key: one for key, one in args.items() if key != "model"}
            training = {"output_dir": str(out / name / str(number)), **more, **args.pop("training", {})}
            made, first = trainer(ctx.sub_ctx(name), model, rows(number), training, **args), on_cpu(model)
            made.eval_dataset = rows(9) if name == "validation" else None
            made.train()
            made.save_model()
            models[name] = on_cpu(model)
            assert not same([first, models[name]]), name
            assert all(np.isfinite(array).all() for array in models[name].values()), name
            assert ("distributed" in name) == made.aggregator._executor.plan.protection.distributes_noise
        return models

    results = run(out, client, arbiter_main=lambda ctx: [serve(ctx.sub_ctx(name)) for name in FEATURES])
    assert all(same([results[client][name] for client in range(3)]) for name in FEATURES)
    return results[0]
