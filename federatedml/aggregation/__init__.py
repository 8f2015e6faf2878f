"""Encrypted sums for any FATE program, through classes with the names and methods of FATE's own."""

from federatedml.aggregation._aggregators import SecureAggregatorClient, SecureAggregatorServer

__all__ = ["SecureAggregatorClient", "SecureAggregatorServer"]
