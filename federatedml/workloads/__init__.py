"""Example models and data sets. Job confs may name those below."""

from federatedml.workloads._models import CNN, GRU, ResNet20
from federatedml.workloads.examples import ExampleDataset
from federatedml.workloads.tabular import CsvDataset

__all__ = ["CNN", "GRU", "CsvDataset", "ExampleDataset", "ResNet20"]
