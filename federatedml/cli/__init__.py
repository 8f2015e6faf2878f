"""The `flashe` command: arguments and printing. Commands import what they need when run, so help is quick."""

from federatedml.cli._main import main

__all__ = ["main"]
