"""The commands that make a site's key, and tell it whom to trust."""

from pathlib import Path

import click


def _site_file(ctx: click.Context, parameter: click.Parameter, path: Path | None) -> Path:
    from federatedml.framework.job import site_file, user_file

    return (path or site_file() or user_file()).expanduser()


_file_option = click.option(
    "--file",
    "path",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_site_file,
    help="The site's file.  [default: the one that jobs use, or else ~/.config/flashe/site.yaml]",
)


@click.group()
def site() -> None:
    """Make this site's key, and trust the other sites'."""


@site.command()
@click.argument("party_id")
@_file_option
def init(party_id: str, path: Path) -> None:
    """Make a key and a file for this site, and print its card.

    A key or a file that is already there is kept. A new file has require_encryption: true.
    """
    from federatedml.deploy.site_setup import init_site

    click.echo(init_site(path, party_id))
    click.echo(
        f"That is this site's public card. Its rules are in {path}.\n"
        "Give the card to the other sites, by another way than through the arbiter. They run: flashe site trust CARD",
        err=True,
    )


@site.command()
@_file_option
def show(path: Path) -> None:
    """Print this site's public card."""
    from federatedml.deploy.site_setup import card_of
    from federatedml.framework.job import Site

    click.echo(card_of(Site.load(_existing(path))))


@site.command()
@click.argument("cards", metavar="CARD...", nargs=-1, required=True)
@click.option("--replace", is_flag=True, help="Take a new key for a party that is already trusted.")
@_file_option
def trust(cards: tuple[str, ...], replace: bool, path: Path) -> None:
    """Add other sites' cards. This site then shares encrypted sums only with the sites whose cards it has."""
    from federatedml.deploy.site_setup import trust_cards
    from federatedml.secureprotol.identity import Card

    read = [Card.read(f"card {number}", text.strip()) for number, text in enumerate(cards, 1)]
    trusted = trust_cards(_existing(path), read, replace).trusted_keys
    click.echo(f"{path} trusts the keys of: {', '.join(trusted)}")


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="~/.config/flashe/site.key",
    show_default=True,
    help="Where to write the private key.",
)
def keygen(out: Path) -> None:
    """Make a bare key, and print its public half. `flashe site init` does that and more."""
    from federatedml.framework.job import user_file
    from federatedml.secureprotol.identity import Identity

    path = out.expanduser().absolute()
    click.echo(Identity.create(path).public)
    click.echo(
        f"Give that public key to the other sites. The private key is in {path}.\n"
        f"To use it, add this line to {user_file()}:\n  private_key: {path}",
        err=True,
    )


def _existing(path: Path) -> Path:
    if not path.exists():
        raise click.ClickException(f"{path} does not exist: run `flashe site init PARTY_ID` first")
    return path
