"""A receipt's file, and the bytes that its signatures are over. docs/wire-format.md specifies both."""

import base64
import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from federatedml import __version__
from federatedml.errors import FormatError
from federatedml.secureprotol.identity import Identity

RECEIPT_FILE, _VERSION = "flashe_receipt.json", 1
_MOST_BYTES = 2**28
_PACKAGES = ("pyfate", "fate-llm", "torch", "transformers", "numpy", "pycryptodome", "opacus", "phe", "tenseal")


def shared_statement(shared: Mapping[str, Any]) -> bytes:
    """What every client signs."""
    return b"flashe/v1/receipt\0" + _canonical(shared)


@dataclass(frozen=True)
class Receipt:
    shared: dict[str, Any]  # alike at every site: the `runs` that made the model, and its `tensors`
    signatures: dict[str, str]  # of that, by party
    site: dict[str, Any]  # what only this site can tell
    site_signature: str | None = None  # of all the rest

    @classmethod
    def issue(
        cls, shared: dict[str, Any], signatures: Mapping[str, bytes], site: dict[str, Any], own: Identity | None
    ) -> "Receipt":
        encoded = {party: base64.b64encode(signature).decode() for party, signature in signatures.items()}
        receipt = cls(shared, encoded, {**site, "software": _software()})
        if own is None:
            return receipt
        return replace(receipt, site_signature=base64.b64encode(own.sign(receipt.site_statement)).decode())

    @classmethod
    def read(cls, path: Path) -> "Receipt":
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES)
        try:
            found = json.loads(data, object_pairs_hook=_without_repeats)
            if (number := found.pop("version")) != _VERSION or type(number) is not int:
                raise FormatError(f"{RECEIPT_FILE} has format version {number!r:.20}: upgrade fate-flashe to read it")
            receipt = cls(**found)
            if not all(isinstance(part, dict) for part in (receipt.shared, receipt.signatures, receipt.site)):
                raise TypeError
        except FormatError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise FormatError(f"{RECEIPT_FILE} is damaged, or is no receipt") from None
        return receipt

    @property
    def site_statement(self) -> bytes:
        return b"flashe/v1/site\0" + _canonical([self.shared, self.signatures, self.site])

    def save_in(self, folder: Path) -> None:
        (folder / RECEIPT_FILE).write_text(json.dumps({"version": _VERSION, **asdict(self)}, indent=1) + "\n")


def _canonical(document: Any) -> bytes:
    return json.dumps(document, sort_keys=True, separators=(",", ":")).encode()


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Or a person who opens the file could read another value than the one that was checked."""
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError
    return found


def _software() -> dict[str, str]:
    versions = {"fate-flashe": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
