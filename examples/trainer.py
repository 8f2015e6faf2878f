"""FATE's trainers straight from Python. Only the lines marked "secure" differ from stock FedAVG."""

import sys

import torch
from fate.arch import Context
from fate.arch.launchers.multiprocess_launcher import launch
from fate.ml.nn.homo.fedavg import TrainingArguments
from sklearn.datasets import load_digits

from federatedml.nn import SecureFedArguments, SecureFedAVGClient, SecureFedAVGServer


def run(ctx: Context) -> None:
    if ctx.is_on_arbiter:
        SecureFedAVGServer(ctx).train()  # secure: was FedAVGServer
        return

    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels, mine = pixels.float() / 16, slice(300 + ctx.rank, None, ctx.world_size - 1)
    model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.ReLU(), torch.nn.Linear(32, 10))
    SecureFedAVGClient(  # secure: was FedAVGClient
        ctx,
        model,
        TrainingArguments(num_train_epochs=5, per_device_train_batch_size=32),
        SecureFedArguments(aggregator="flashe", aggregator_args={"bits": 16}),  # secure: was FedAVGArguments()
        train_set=torch.utils.data.TensorDataset(pixels[mine], labels[mine]),
        loss_fn=torch.nn.CrossEntropyLoss(),
        optimizer=torch.optim.Adam(model.parameters(), lr=0.01),
    ).train()
    accuracy = (model(pixels[:300]).argmax(1) == labels[:300]).float().mean()
    print(f"{ctx.local.name}: held-out accuracy {accuracy:.4f}", flush=True)


if __name__ == "__main__":
    # FATE's launcher reads these from the command line, and hangs if the log level is missing.
    sys.argv[1:1] = ["--log_level", "WARNING", "--parties", "guest:9999", "host:10000", "host:10001", "arbiter:9998"]
    launch(run)
