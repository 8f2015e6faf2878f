"""Makes a site's file and key, and adds other sites' cards to it. What its operator wrote there stays as it is."""

import io
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import DuplicateKeyError

from federatedml.errors import ConfigError
from federatedml.framework.job import Site
from federatedml.secureprotol.identity import Card, Identity

_KEY_FILE = "site.key"
_NEW_FILE = """\
# This site's own rules, which no job can change. docs/site-file.md in fate-flashe explains each.
# min_clients: 3   # refuse a job in which a round could have fewer sites
# colluders: 1     # refuse a job that is not safe against the arbiter together with so many sites
require_encryption: true
"""


def init_site(path: Path, party_id: str) -> Card:
    """It adds only what is missing, so it can be run again, and on a file that was written by hand."""
    if not re.fullmatch(r"[\w.-]+", party_id, re.ASCII):
        raise ConfigError(f"a party id has letters, digits, dots and dashes only, such as 9999, and not {party_id!r}")
    site = Site.load(path) if path.exists() else Site(path, require_encryption=True)
    if site.party_id not in (None, party_id):
        raise ConfigError(f"{path} is already the file of party {site.party_id}, and was left as it is")
    wanted = replace(site, party_id=party_id, private_key=site.private_key or _KEY_FILE)
    if (key_file := wanted.key_file(party_id)) and not key_file.exists():
        Identity.create(key_file)
    card = card_of(wanted)
    names = {"party_id": party_id, "private_key": wanted.private_key}
    _edit(path, wanted, lambda found: found.update(names), _NEW_FILE)
    return card


def card_of(site: Site) -> Card:
    own = site.identity(site.party_id, site.trusted_keys) if site.party_id else None
    if site.party_id is None or own is None:
        raise ConfigError(
            f"{site.path} lacks party_id or private_key: run `flashe site init PARTY_ID`, which keeps what is there"
        )
    return Card(site.party_id, own.public)


def trust_cards(path: Path, cards: Sequence[Card], may_replace: bool) -> Site:
    """All of them, or none. The site's own card may be among them, so that every site can run the same command."""
    site = Site.load(path)
    own = card_of(site)
    keys = {card.party_id: card for card in cards}
    for card in cards:
        if card.party_id == own.party_id and card != own:
            raise ConfigError(f"party {own.party_id} is this site, whose key is {own.public} and not {card.public}")
        if keys[card.party_id] != card:
            raise ConfigError(f"two different cards are given for party {card.party_id}")
        if (known := site.trusted_keys.get(card.party_id, card.public)) != card.public and not may_replace:
            raise ConfigError(
                f"{path} trusts {known} for party {card.party_id}, and the card has {card.public}. "
                "If that site has told you that it has a new key, add --replace"
            )
    wanted = replace(site, trusted_keys={**site.trusted_keys, **dict(cards)})

    def add(found: Any) -> None:
        listed = found.setdefault("trusted_keys", {})
        spelling = {str(party_id): party_id for party_id in listed}
        listed.update({spelling.get(party_id, party_id): str(card) for party_id, card in keys.items()})

    _edit(path, wanted, add)
    return wanted


def _edit(path: Path, wanted: Site, change: Callable[[Any], None], if_new: str = "") -> None:
    """Keeps the file's comments and mode, and replaces it only by one that reads back as `wanted`."""
    if path.exists() and Site.load(path) == wanted:
        return
    editor, written, target = YAML(), io.StringIO(), path.resolve()
    editor.preserve_quotes, editor.width = True, 1000
    text = path.read_bytes() if path.exists() else if_new.encode()
    unchangeable = ConfigError(f"{path} is laid out in a way that this command cannot keep: edit it by hand")
    try:
        if not (found := editor.load(text)):  # it holds comments at most, which ruamel would drop
            found = {}
            lines = text.decode("utf-8-sig").splitlines()
            written.writelines(f"{line}\n" for line in lines if line.lstrip().startswith("#"))
        change(found)
        editor.dump(found, written)
    except (YAMLError, DuplicateKeyError, UnicodeError):
        raise unchangeable from None
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        (draft := Path(scratch, target.name)).write_text(written.getvalue(), encoding="utf-8")
        if replace(Site.load(draft), path=path) != wanted:
            raise unchangeable
        if target.exists():
            shutil.copymode(target, draft)
            os.chown(draft, target.stat().st_uid, target.stat().st_gid)
        draft.replace(target)
