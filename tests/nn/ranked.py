"""One party, or one of its processes, as `torchrun` starts it: ranked.py FOLDER PARTY [JSON options]."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import torch
from fate.arch.context import create_context
from fate.ml.nn.homo.fedavg import TrainingArguments

from federatedml.nn import SecureFedArguments, SecureFedAVGClient, SecureFedAVGServer

PARTIES = [("guest", "9999"), ("host", "10000"), ("arbiter", "9998")]
ROWS, BATCH = (96, 64), 16  # a site's batch, over all its processes


def site_rows(site):
    inputs = torch.randn(ROWS[site], 8, generator=torch.Generator().manual_seed(site))
    return inputs, (inputs[:, 0] > 0).long()


def new_model():
    return torch.nn.Sequential(torch.nn.Linear(8, 8).requires_grad_(False), torch.nn.Tanh(), torch.nn.Linear(8, 2))


def main(folder, party, epochs=3, resume=None, fault=None, timeout=120):
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    tables = {"computing.standalone.data_dir": str(folder / f"tables{epochs}")}
    ctx, seen = create_context(PARTIES[party], PARTIES, "ranked", computing_conf=tables), {"losses": []}
    if party == 2:
        return SecureFedAVGServer(ctx).train()

    class InOrder(SecureFedAVGClient):
        def _get_train_sampler(self):
            return torch.utils.data.SequentialSampler(self.train_dataset)

        def on_train_begin(self, *args, **kwargs):
            seen["first"] = {name: tensor.clone() for name, tensor in self.model.state_dict().items()}

        def on_step_end(self, *args, **kwargs):
            if fault and (party, rank, self.state.global_step) == (0, 1, 4):
                (folder / "struck").write_text(str(time.time()))
                os.kill(os.getpid(), getattr(signal, fault)) if fault.startswith("SIG") else 1 / 0

        def on_federation(self, ctx, aggregator, *args, **kwargs):
            super().on_federation(ctx, aggregator, *args, **kwargs)
            seen["losses"].append(aggregator.last_round.loss)

    torch.manual_seed(10 * party + rank)
    model = new_model()
    arguments = TrainingArguments(
        output_dir=str(folder / f"site{party}"),
        num_train_epochs=epochs,
        per_device_train_batch_size=BATCH // ranks,
        gradient_accumulation_steps=2,
        ddp_backend="gloo" if ranks > 1 else None,
        save_strategy="epoch",
    )
    fed_args = SecureFedArguments(aggregator_args={"round_timeout": timeout, "setup_timeout": 120, "bits": 24})
    rows, optimizer = (
        torch.utils.data.TensorDataset(*site_rows(party)),
        torch.optim.SGD(model[2].parameters(), 0.1, 0.5),
    )
    InOrder(ctx, model, arguments, fed_args, rows, None, torch.nn.CrossEntropyLoss(), optimizer).train(resume)
    return torch.save({**seen, "last": model.state_dict()}, folder / f"{party}.{rank}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), **json.loads(sys.argv[3]))
