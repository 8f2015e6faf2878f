"""Example models and data sets. Job confs may name the four below."""

from federatedml.workloads._models import CNN, GRU, ResNet20
from federatedml.workloads.examples import ExampleDataset

__all__ = ["CNN", "GRU", "ExampleDataset", "ResNet20"]
