"""Odd models, each from 8 columns to 2 classes."""

import torch
from torch import nn


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen, self.norm = nn.Linear(8, 8).requires_grad_(False), nn.LayerNorm(8)
        self.first, self.second, self.unused = nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(3, 3)
        self.second.weight = self.first.weight

    def forward(self, rows):
        return self.second(self.first(self.norm(self.frozen(rows))).tanh())[:, :2]


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell, self.head = kind(2, 6, batch_first=True), nn.Linear(6, 2)

    def forward(self, rows):
        return self.head(self.cell(rows.view(-1, 4, 2))[0][:, -1])


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.head = nn.BatchNorm1d(8, momentum=None), nn.Linear(8, 2)
        self.attention = nn.MultiheadAttention(2, 1, batch_first=True)
        self.register_buffer("mask", torch.full((4, 4), -torch.inf).triu(1))
        self.register_buffer("places", torch.arange(4).expand(3, 4))

    def forward(self, rows):
        tokens = self.norm(rows).view(-1, 4, 2)
        return self.head(self.attention(tokens, tokens, tokens, attn_mask=self.mask)[0].flatten(1))


def normed(*layers):
    return nn.Sequential(nn.Unflatten(1, (2, 4)), *layers, nn.Flatten(), nn.Linear(8, 2))


MODELS = {
    "batch norm": lambda: nn.Sequential(
        nn.BatchNorm1d(8), nn.Linear(8, 9), nn.BatchNorm1d(9), nn.ReLU(), nn.Linear(9, 2)
    ),
    "instance norm": lambda: normed(nn.InstanceNorm1d(2, affine=True, track_running_stats=True)),
    "group norm": lambda: normed(nn.GroupNorm(1, 2), nn.Conv1d(2, 2, 3, padding=1)),
    "spectral norm": lambda: nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 2))),
    "tied and frozen": Tied,
    "gru": lambda: Recurrent(nn.GRU),
    "lstm": lambda: Recurrent(nn.LSTM),
    "attention": Attention,
}
