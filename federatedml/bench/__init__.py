"""Benchmarks, the paper's evaluation, cost projection and figures. Nothing here is public."""
