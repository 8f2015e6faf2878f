"""Benchmarks, the paper's evaluation and cost projection."""
