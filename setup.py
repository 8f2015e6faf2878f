"""Builds the optional C kernel. The rest of the package's description is in pyproject.toml."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "federatedml.kernel._native",
            ["federatedml/kernel/_native.c"],
            extra_compile_args=["-O3", "-ffp-contract=off", "-fno-trapping-math", "-fno-wrapv"],
            optional=True,  # without a compiler, the NumPy path gives the same bytes
        )
    ]
)
