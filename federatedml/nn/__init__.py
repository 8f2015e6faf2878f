"""The seam to FATE. Jobs name `federatedml.nn.runner`; Python programs use the trainers below."""

from federatedml.nn._arguments import SecureFedArguments
from federatedml.nn._trainers import SecureFedAVGClient, SecureFedAVGServer

__all__ = ["SecureFedAVGClient", "SecureFedAVGServer", "SecureFedArguments"]
