"""Holds a model to its receipt, and the receipt to the keys that a site trusts."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from federatedml.checks import printable
from federatedml.errors import ConfigError, FlasheError, FormatError, IntegrityError
from federatedml.framework.job import Site
from federatedml.receipts._receipt import RECEIPT_FILE, Receipt, shared_statement
from federatedml.receipts._tensors import Hashes, compare_files
from federatedml.secureprotol.identity import is_signed


@dataclass(frozen=True)
class Verdict:
    """Of a receipt with no false signature, and a model that matches it."""

    receipt: Receipt
    unsigned_by: list[str]
    unchecked: list[str]  # entries of the model
    doubt: str | None  # why the signatures are too few to go by, if they are


def verify(folder: Path, site: Site) -> Verdict:
    """Raises IntegrityError if a weight or a field was changed, or a signer is not among the keys that it trusts."""
    if not (folder / RECEIPT_FILE).exists():
        raise ConfigError(
            f"there is no {RECEIPT_FILE} beside these weights: docs/receipts.md says which models have one"
        )
    receipt = Receipt.read(folder / RECEIPT_FILE)
    with expecting_fields():
        keys = {client["party"]: client["public_key"] for client in receipt.shared["runs"][-1]["clients"]}
        statement = shared_statement(receipt.shared)
        for party, signature in receipt.signatures.items():
            _require_signed(party, keys.get(party), statement, signature)
        holder = receipt.site["party"]
        if receipt.site_signature is not None or keys[holder] is not None:
            _require_signed(holder, keys[holder], receipt.site_statement, receipt.site_signature)
        signed_by = [*receipt.signatures, *([holder] if receipt.site_signature else [])]
        for party in signed_by if site.trusted_keys else ():
            _require_trusted(party, keys[party], site)
        unchecked = compare_files(folder, _hashes_in(receipt))
        signers, doubt = {keys[party] for party in receipt.signatures}, None
        if receipt.site_signature is None:
            doubt = f"{_plain(holder)} had no key to sign it with. `flashe site init` makes one"
        elif not site.trusted_keys:
            doubt = "its signatures are by unknown keys, since this site trusts none: see `flashe site trust`"
        elif len(signers) < 2:
            doubt = "only one site has signed it, which could have written anything"
        return Verdict(receipt, [party for party in keys if party not in receipt.signatures], unchecked, doubt)


@contextmanager
def expecting_fields() -> Iterator[None]:
    try:
        yield
    except FlasheError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        raise FormatError(f"{RECEIPT_FILE} is damaged: a field is missing, or is not of its kind") from None


def _hashes_in(receipt: Receipt) -> Hashes:
    """One site's word covers only what all have signed for as `local_tensors`."""
    hashes = Hashes(receipt.shared["tensors"], receipt.site["tensors"])
    shared = {name for tensor in hashes.shared for name in tensor["names"]}
    local = receipt.shared["runs"][-1]["aggregator_args"]["local_tensors"]
    for name in (name for tensor in hashes.own for name in tensor["names"]):
        if name in shared or not any(fnmatchcase(name, pattern) for pattern in local):
            raise IntegrityError(
                f"{_plain(receipt.site['party'])} calls the tensor {name!r} its own, which the sites did not sign for"
            )
    return hashes


def _require_signed(party: str, key: str | None, statement: bytes, signature: str | None) -> None:
    if not (key and signature and is_signed(key, statement, base64.b64decode(signature, validate=True))):
        raise IntegrityError(f"the signature of {_plain(party)} does not match: the receipt was changed after signing")


def _require_trusted(party: str, key: str, site: Site) -> None:
    party_id = party.partition(" ")[2]
    known = site.trusted_keys.get(party_id)
    file = site.key_file(party_id) if known is None and site.party_id in (None, party_id) else None
    if key == known or (file and file.exists() and (own := site.identity(party_id, {})) and own.public == key):
        return
    trusted = f"trusts {known} for it" if known else "trusts no such key: add its card with `flashe site trust`"
    raise IntegrityError(f"{_plain(party)} has signed with the key {key}, but {site.path} {trusted}")


def _plain(text: str) -> str:
    return printable(text[:100])
