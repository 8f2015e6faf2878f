"""The command that checks a model against its receipt."""

from pathlib import Path

import click


@click.command()
@click.argument("model", type=click.Path(path_type=Path))
@click.option(
    "--file",
    "path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The site's file, with the keys to trust.  [default: the one that jobs use]",
)
def verify(model: Path, path: Path | None) -> None:
    """Check a model against its receipt, and say how it was made.

    MODEL is a folder, its weights' file, or the archive that `flow output download-model` gives. The exit
    status is 0 only if the weights are those that at least two trusted sites have signed for.
    """
    from federatedml import receipts
    from federatedml.deploy.saved_model import folder_with
    from federatedml.framework.job import Site

    site = Site.load(path.expanduser()) if path else Site.find()
    with folder_with(model, receipts.WEIGHTS_FILES, [receipts.RECEIPT_FILE]) as folder:
        verdict = receipts.verify(folder, site)
    click.echo(receipts.as_text(verdict))
    if verdict.doubt:
        raise click.ClickException(f"the receipt is not verified: {verdict.doubt}")
