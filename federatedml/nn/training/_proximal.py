"""`proximal_mu`: FedProx's pull towards the round's global model (arXiv:1812.06127)."""

from typing import Any

import torch

from federatedml.errors import ConfigError
from federatedml.nn.model import TorchModel


class Proximal:
    def __init__(self, mu: float, optimizer: Any) -> None:
        if mu and isinstance(optimizer, torch.optim.SparseAdam):
            raise ConfigError("proximal_mu makes every gradient dense, which SparseAdam refuses: use Adam")
        self._mu = mu
        self._anchors: list[tuple[torch.Tensor, torch.Tensor]] = []

    def anchor(self, model: TorchModel) -> None:
        if self._mu:
            self._anchors = [(one, one.detach().clone()) for one in model.entries(model.names("parameter")).values()]

    @torch.no_grad()
    def pull(self, trainer: Any) -> None:
        """After each batch's backward pass, of which a step may have several."""
        scaler = trainer.accelerator.scaler if self._mu else None
        weight = self._mu * (scaler.get_scale() if scaler else 1) / trainer.args.gradient_accumulation_steps
        for parameter, anchor in self._anchors:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
            parameter.grad = parameter.grad.to_dense().add_(parameter - anchor, alpha=weight)
