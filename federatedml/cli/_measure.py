"""`flashe bench` and `flashe reproduce`."""

import json
from pathlib import Path
from typing import Any

import click

_PATH = click.Path(path_type=Path)
_SECTIONS = ("schemes", "federation", "sums", "memory", "scaling", "link", "round-trips", "frozen")


@click.command()
@click.option(
    "--only",
    type=click.Choice([*_SECTIONS, "formats", "privacy", "private-step", "predict"]),
    multiple=True,
    help="Run just this part. May be repeated. The last four run only when named: formats and privacy train on "
    "Fashion-MNIST, and private-step downloads distilgpt2.",
)
@click.option("--parameters", type=click.IntRange(min=1024), default=1_206_590, show_default=True)
@click.option("--clients", type=click.IntRange(2, 100), default=10, show_default=True)
@click.option("--repeats", type=click.IntRange(min=3), default=31, show_default=True, help="Slow parts take fewer.")
@click.option("--flower-python", type=_PATH, help="A Python that has Flower, whose pins clash with FATE's.")
@click.option("--json", "json_path", type=_PATH, help="Also write the results here.")
def bench(only: tuple[str, ...], json_path: Path | None, **options: Any) -> None:
    """Time every scheme beside the AES floor and the peers."""
    from federatedml.bench.formats import figure_of
    from federatedml.bench.suite import SECTIONS, Options
    from federatedml.bench.timing import machine
    from federatedml.cli._display import console, print_table

    screen = console()
    results: dict[str, Any] = {"version": 1, "machine": machine()}
    screen.print(results["machine"])
    for section in only or _SECTIONS:
        results[section], table = SECTIONS[section](Options(**options))
        print_table(screen, table)
        if json_path:
            json_path.write_text(json.dumps(results, indent=1) + "\n")
        if json_path and section == "formats":
            json_path.with_name("formats.svg").write_bytes(figure_of(results[section]))


def _prices(ctx: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    try:
        return {key: float(value) for key, value in (pair.split("=") for pair in pairs)}
    except ValueError:
        raise click.BadParameter("it takes NAME=NUMBER") from None


@click.command()
@click.option("--out", type=_PATH, required=True, metavar="DIR", help="Run again with the same one to resume.")
@click.option("--quick", is_flag=True, help="Tiny subsets: a check that it all runs, in a few minutes.")
@click.option("--shakespeare", type=_PATH, metavar="DIR", help="The GRU's data. Without it, the GRU is left out.")
@click.option("--cifar10", type=_PATH, metavar="DIR", help="ResNet-20's data. Default: Fashion-MNIST.")
@click.option("--femnist", type=_PATH, metavar="DIR", help="The CNN's data. Default: Fashion-MNIST.")
@click.option(
    "--price",
    "prices",
    multiple=True,
    metavar="NAME=USD",
    callback=_prices,
    help="client_hour, server_hour or gigabyte.",
)
@click.option(
    "--rounds", multiple=True, metavar="MODEL=N", callback=_prices, help="Rounds to convergence, such as cnn=277."
)
def reproduce(
    out: Path, quick: bool, prices: dict[str, float], rounds: dict[str, float], **folders: Path | None
) -> None:
    """Rerun the paper's evaluation, and write it up as one HTML page."""
    from federatedml.bench.paper.cost import Assumptions

    assumptions = Assumptions.of(prices, rounds)

    from federatedml.bench.paper.reproduce import Study

    data = {"gru": folders["shakespeare"], "resnet20": folders["cifar10"], "cnn": folders["femnist"]}
    click.echo(f"The report is {Study(out, quick, data, click.echo).run(assumptions)}")
