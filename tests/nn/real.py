"""Small jobs on a real FATE federation, through the public trainers."""

import faulthandler
import os
import sys

import torch
import torch._dynamo  # or each forked party spends a second on it
from fate.components.core import Role
from fate.ml.nn.homo.fedavg import TrainingArguments

from federatedml.deploy.processes import Federation, local_parties
from federatedml.framework.job import ARBITER
from federatedml.nn import SecureFedArguments, SecureFedAVGClient, SecureFedAVGServer
from federatedml.nn.runner import SecureRunner


def rows(client, dtype=torch.float32, count=None):
    inputs = torch.randn(count or 48 + 16 * client, 8, generator=torch.Generator().manual_seed(client))
    return torch.utils.data.TensorDataset(inputs.to(dtype), (inputs[:, 0] > 0).long())


def small_model():
    return torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.ReLU(), torch.nn.Linear(16, 2))


def trainer(ctx, model, data, training=None, fed=None, kind=SecureFedAVGClient, **aggregator_args):
    training = {"num_train_epochs": 3, "per_device_train_batch_size": 16, **(training or {})}
    return kind(
        ctx,
        model,
        TrainingArguments(**training),
        SecureFedArguments(
            aggregator_args={"setup_timeout": 90, "round_timeout": 90, **aggregator_args}, **(fed or {})
        ),
        train_set=data,
        loss_fn=lambda logits, labels: torch.nn.functional.cross_entropy(logits.float(), labels),
        optimizer=torch.optim.SGD(model.parameters(), lr=0.1),
    )


class InOrder(SecureFedAVGClient):
    def _get_train_sampler(self):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def keys_of(made):
    keyring = made.aggregator._executor._door._keyring
    return [bytes(keyring.scheme.get_privacy_key())[-32:], keyring._secret]


def start_runner(ctx, conf, kind=SecureRunner):
    runner = kind(**conf)
    runner.set_context(ctx)
    runner.set_role(Role.from_str(ctx.federation.local_party[0]))
    return runner


def state(model):
    return {name: tensor.double().numpy().copy() for name, tensor in model.state_dict().items()}


def same(states):
    return len({b"".join(array.tobytes() for array in one.values()) for one in states}) == 1


def serve(ctx):
    SecureFedAVGServer(ctx).train()


def run(logs, client_main, clients=3, arbiter_main=serve, on_event=lambda party, event: None, **options):
    def main(ctx, party, emit):
        faulthandler.dump_traceback_later(100, file=sys.stderr)  # a party that hangs shows where in its log
        os.chdir(logs)  # the default output_dir
        torch.manual_seed(party + 1)  # every client starts from other weights
        return arbiter_main(ctx) if party == ARBITER else client_main(ctx, party, emit)

    return Federation(local_parties(clients), logs, silence=120, **options).run(main, on_event)
