"""Encrypted aggregation for cross-silo federated learning on FATE."""

from federatedml.errors import (
    ConfigError,
    DataError,
    FlasheError,
    FormatError,
    IntegrityError,
    KeyMismatchError,
    MaskReuseError,
    PeerError,
)

__version__ = "0.3.0"

__all__ = [
    "ConfigError",
    "DataError",
    "FlasheError",
    "FormatError",
    "IntegrityError",
    "KeyMismatchError",
    "MaskReuseError",
    "PeerError",
]
