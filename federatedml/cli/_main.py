"""The command group, and how errors reach the user."""

import os
from typing import Any

import click

from federatedml import FlasheError, __version__
from federatedml.cli._jobs import check, flow
from federatedml.cli._measure import bench, reproduce
from federatedml.cli._predict import predict
from federatedml.cli._simulate import simulate
from federatedml.cli._site import keygen, site
from federatedml.cli._verify import verify


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
        try:
            return super().invoke(ctx)
        except FlasheError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise click.ClickException(
                f"{error.strerror}: {error.filename}" if error.filename else str(error)
            ) from None
        except KeyboardInterrupt:
            click.echo("\nInterrupted by Ctrl-C. Everything that this command started has been stopped.", err=True)
            ctx.exit(130)


def _version(ctx: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        from federatedml.kernel import kernel_name

        click.echo(f"fate-flashe {__version__} ({kernel_name()} kernel)")
        ctx.exit()


@click.group(
    cls=_Group,
    commands=[simulate, predict, check, verify, site, flow, keygen, bench, reproduce],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and the kernel in use.",
)
def main() -> None:
    """Encrypted aggregation for federated learning on FATE. Start with `flashe simulate`."""
