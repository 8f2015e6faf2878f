"""What `make fuzz` runs: python -m tests.fuzz.run TARGET CORPUS [libFuzzer's flags]."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["federatedml"], enable_loader_override=False):
    from federatedml import FlasheError
    from tests.fuzz.targets import TARGETS


def main(name, corpus, *flags):
    parse, seeds = TARGETS[name]
    Path(corpus).mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(seeds()):
        Path(corpus, f"seed-{index}").write_bytes(seed)

    def attempt(data):
        try:
            parse(data)
        except FlasheError:
            return

    limits = [
        "-rss_limit_mb=1024",
        "-malloc_limit_mb=512",
        "-timeout=20",
        "-max_len=65536",
        f"-artifact_prefix={corpus}-",
    ]
    atheris.Setup([sys.argv[0], corpus, *limits, *flags], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
