"""FedAvg in plain torch. It shares no code with the package, FATE or transformers."""

import math

import torch

RATES = {
    "constant": lambda done: 1,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}


def average(states, samples):
    """Counters have no weights."""
    mean = {}
    for name, first in states[0].items():
        weights = samples if first.is_floating_point() else [1] * len(samples)
        mean[name] = sum(count * state[name].double() for count, state in zip(weights, states, strict=True)) / sum(
            weights
        )
    return mean


def train(model, inputs, labels, rate, schedule, batch, accumulation, epochs, max_steps, by_epoch, every):
    """Trains one site on its rows in order, and pauses wherever a round is due."""
    batches = list(zip(inputs.split(batch), labels.split(batch), strict=True))
    epoch = [batches[at : at + accumulation] for at in range(0, len(batches), accumulation)]
    steps = max_steps or math.ceil(epochs * len(epoch))
    optimizer = torch.optim.SGD(model.parameters(), lr=rate, momentum=0.5)
    for step in range(steps):
        optimizer.zero_grad()
        for x, y in (group := epoch[step % len(epoch)]):
            (torch.nn.functional.cross_entropy(model(x).float(), y) / len(group)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.param_groups[0]["lr"] = rate * RATES[schedule](step / steps)
        optimizer.step()
        if (step + 1) % (every * len(epoch) if by_epoch else every) == 0 or step + 1 == steps:
            yield model.state_dict()
