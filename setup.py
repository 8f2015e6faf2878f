"""Builds the optional C kernel. The rest of the package's description is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("federatedml/kernel/c")

setup(
    ext_modules=[
        Extension(
            "federatedml.kernel._native",
            [str(path) for path in sorted(SOURCES.glob("*.c"))],
            depends=[str(path) for path in sorted(SOURCES.glob("*.h"))],
            extra_compile_args=["-O3", "-ffp-contract=off", "-fno-trapping-math", "-fno-wrapv", "-fvisibility=hidden"],
            optional=True,  # without a compiler, the NumPy path gives the same bytes
        )
    ]
)
