"""torch's random generators that a training process draws from: the CPU's, and that of its accelerator."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch


def states_of(device: torch.device) -> dict[str, torch.Tensor]:
    """Under the names that a checkpoint keeps them by."""
    states = {"random": torch.get_rng_state()}
    if module := _module_of(device):
        states[f"random/{device.type}"] = module.get_rng_state(device)
    return states


def restore(states: Mapping[str, Any], device: torch.device) -> None:
    """A state from another kind of device is of no use here, and is passed over."""
    torch.set_rng_state(states["random"])
    if (module := _module_of(device)) and (state := states.get(f"random/{device.type}")) is not None:
        module.set_rng_state(state, device)


@contextmanager
def keeping(device: torch.device) -> Iterator[None]:
    """What is drawn meanwhile leaves no trace."""
    states = states_of(device)
    try:
        yield
    finally:
        restore(states, device)


def _module_of(device: torch.device) -> Any:
    module = None if device.type == "cpu" else getattr(torch, device.type, None)
    return module if hasattr(module, "get_rng_state") else None
