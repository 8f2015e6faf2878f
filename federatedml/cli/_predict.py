"""`flashe predict`: its arguments."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("model", type=_PATH)
@click.option("--data", type=_PATH, required=True, metavar="NEW.csv", help="The rows to score. They need no label.")
@click.option("--out", type=_PATH, required=True, metavar="SCORES.csv", help="For each row's id and prediction.")
@click.option("--id", "id_column", metavar="COLUMN", help="The column of ids. Default: id, sid or sample_id.")
@click.option(
    "--encoding", metavar="NAME", help="The code page of a file that is not Unicode. Default: as in training."
)
def predict(model: Path, data: Path, out: Path, id_column: str | None, encoding: str | None) -> None:
    """Score the rows of a CSV file. MODEL is the simulator's folder, or a model from Flow."""
    from federatedml.deploy.predict import Request, predict

    with _loading_quickly():
        click.echo("\n".join(predict(Request(model, data, out, id_column, encoding))))


@contextmanager
def _loading_quickly() -> Iterator[None]:
    """Most of the command's time is imports, which hold up the thread that parses, and make no garbage."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # or Python would search it all once more as it exits
        gc.enable()
        sys.setswitchinterval(interval)
