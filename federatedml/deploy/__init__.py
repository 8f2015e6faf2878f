"""Parties on one machine: the simulator, a local Flow, and the check of job files."""
