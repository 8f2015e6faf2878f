"""Checks on users' arguments, worded the same way in every layer."""

import difflib
import importlib
import math
import numbers
from collections.abc import Collection, Iterable
from types import ModuleType

from federatedml.errors import ConfigError


def whole(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ConfigError(f"{name} takes a whole number from {low} to {high}, not {value!r}")
    if not low <= int(value) <= high:
        raise ConfigError(f"{name} takes a whole number from {low} to {high}, not {value}")
    return int(value)


def positive(name: str, value: object, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= high:
        raise ConfigError(f"{name} takes a number above 0 and up to {high:g}, not {value!r}")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ConfigError(f"{name} takes true or false, not {value!r}")
    return value


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = suggestion(value, choices)
        raise ConfigError(f"{name} takes one of {', '.join(choices)}, not {value!r}{hint}")
    return value


def known_keys(where: str, keys: Iterable[object], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            hint = suggestion(key, known) or f": it takes {', '.join(sorted(known))}"
            raise ConfigError(f"{where} has no key {key!r}{hint}")


def suggestion(word: object, known: Collection[str]) -> str:
    close = difflib.get_close_matches(str(word).lower()[:80], list(known), n=1)
    return f": did you mean {close[0]!r}?" if close else ""


def library(module: str, needed_by: str, install: str) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ConfigError(f"{needed_by} needs {module}: install it with `{install}`") from error


def size_text(size: float) -> str:
    """A byte count in binary units, which the paper uses too."""
    power = min(4, int(math.log(max(size, 1), 1024)))
    return f"{size / 1024**power:.{2 if power else 0}f} {('B', 'KB', 'MB', 'GB', 'TB')[power]}"


def printable(text: str) -> str:
    """Text from elsewhere, with nothing in it that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
