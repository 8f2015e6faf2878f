"""The commands that check a job, and run a Flow to try it on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


@click.command()
@click.argument("job", type=click.Path(path_type=Path))
@click.option(
    "--rows",
    type=click.IntRange(min=1),
    multiple=True,
    default=[1_000, 10_000, 100_000],
    help="Under privacy, give the noise for sites with this many rows. May be repeated.",
)
def check(job: Path, rows: tuple[int, ...]) -> None:
    """Validate a job file before you submit it."""
    from federatedml.deploy.job import read_tasks

    tasks = read_tasks(job)
    if not tasks:
        click.echo(f"{job} is fine: it only predicts, with the conf that was saved with the model")
    for task in tasks:
        from federatedml.deploy.check import check as check_task
        from federatedml.framework.job import Site

        finding = check_task(task, Site.find(), rows)
        for warning in finding.warnings:
            click.echo(f"Warning: {warning}", err=True)
        for line in finding.privacy:
            click.echo(f"Privacy: {line}")
        click.echo(f"{job}, task {task.name} is fine: {finding.summary}")


@click.group()
def flow() -> None:
    """Run a standalone FATE Flow on this machine, for trying things out."""


def _flow_command(function: Callable[..., None]) -> click.Command:
    def home(ctx: click.Context, parameter: click.Parameter, path: Path) -> Any:
        from federatedml.deploy.flow import LocalFlow

        return LocalFlow(path.expanduser().resolve())

    where = click.option(
        "--home",
        "local",
        type=click.Path(file_okay=False, path_type=Path),
        default="~/.local/share/flashe/flow",
        show_default=True,
        callback=home,
        help="Flow's code, logs, data and models.",
    )
    port = click.option(
        "--port",
        type=click.IntRange(1, 65535),
        default=9380,
        show_default=True,
        help="Where `up` listens. The others find it from --home.",
    )
    return flow.command()(where(port(function)))


@_flow_command
def up(local: Any, port: int) -> None:
    """Install Flow into its home if need be, and start it on loopback."""
    local.up(port)
    click.echo(f"Flow is up at http://127.0.0.1:{port}, with its home in {local.home}")
    if port != 9380:
        click.echo(f"Point the flow command at it with: flow init --ip 127.0.0.1 --port {port}")


@_flow_command
def status(local: Any, port: int) -> None:
    """Say whether Flow is up. The exit status is 0 if it is."""
    if (listening := local.port()) is None:
        click.echo(f"Flow is down in {local.home}")
        raise SystemExit(1)
    click.echo(f"Flow is up at http://127.0.0.1:{listening}, with its home in {local.home}")


@_flow_command
def down(local: Any, port: int) -> None:
    """Stop Flow and its running tasks. Its data and models stay."""
    click.echo("Flow has stopped" if local.down() else f"Flow was not up in {local.home}")
