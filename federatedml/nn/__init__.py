"""The seam to FATE. Jobs name `federatedml.nn.runner`; Python programs use the trainers below."""

from federatedml.nn._trainers import SecureFedAVGClient, SecureFedAVGServer
from federatedml.nn.standardize import Standardize
from federatedml.nn.training import SecureFedArguments

__all__ = ["SecureFedAVGClient", "SecureFedAVGServer", "SecureFedArguments", "Standardize"]
