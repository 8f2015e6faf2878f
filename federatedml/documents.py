"""YAML as job and site files have it, within limits that keep a small file from taking all memory."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from federatedml.checks import size_text
from federatedml.errors import ConfigError

MAX_BYTES = 2**23  # with every alias written out
MAX_DEPTH = 100


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads 1e-3 as a number, as Flow's YAML 1.2 parser does."""


class _Dumper(yaml.SafeDumper):
    """Quotes all text that begins as a number does, since YAML 1.1 and 1.2 differ on which is one."""


_NUMERIC = list("-+.0123456789")
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[\d.]+[eE][-+]?\d+$"), _NUMERIC)
_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(""), _NUMERIC)


@dataclass
class _Extent:
    anchor: str | None = None
    size: int = 1
    depth: int = 0


def dump_yaml(document: Any) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=120)


def read_yaml(path: Path, refuses_repeats: bool = False) -> Any:
    """Raises OSError, YAMLError, or ConfigError beyond the limits."""
    with path.open("rb") as file:
        document = parse_yaml(text := file.read(MAX_BYTES + 1), str(path))
    if refuses_repeats:
        _refuse_repeats(yaml.compose(text, _Loader), path)
    return document


def parse_yaml(text: str | bytes, where: str) -> Any:
    try:
        extent = _Extent(size=len(text)) if len(text) > MAX_BYTES else _measure(text)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" not in str(error.problem):  # libyaml reads ahead, and may meet its own limit first
            raise
        extent = _Extent(depth=MAX_DEPTH + 1)
    if extent.size > MAX_BYTES:
        raise ConfigError(f"{where} is over the limit of {size_text(MAX_BYTES)}, with its aliases written out")
    if extent.depth > MAX_DEPTH:
        raise ConfigError(f"{where} is nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        return yaml.load(text, _Loader)
    except ValueError as error:  # a date or number that cannot be
        raise yaml.YAMLError(error) from None


def _refuse_repeats(node: yaml.Node | None, path: Path) -> None:
    """Of two values for one key, YAML's parser would keep the later without a word."""
    values: dict[str, str] = {}
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if values.setdefault(str(key.value), text := yaml.serialize(value)) != text:
            raise ConfigError(f"{path} has the key on line {key.start_mark.line + 1} twice, with different values")
        _refuse_repeats(value, path)


def _measure(text: str | bytes) -> _Extent:
    """The document's extent, or that of the first part that is beyond a limit. It builds nothing."""
    anchored: dict[str | None, _Extent] = {}
    open_ones = [_Extent()]
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_ones.append(_Extent(event.anchor, depth=1))
            anchored[event.anchor] = _Extent(depth=MAX_DEPTH + 1)  # an alias inside itself has no end
            if len(open_ones) > MAX_DEPTH + 1:
                return _Extent(depth=len(open_ones))
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            done = open_ones.pop()
            anchored[done.anchor] = done
        elif isinstance(event, yaml.ScalarEvent):
            done = anchored[event.anchor] = _Extent(size=len(event.value) + 1)
        elif isinstance(event, yaml.AliasEvent):
            done = anchored.get(event.anchor, _Extent())
        else:
            continue
        if done.size > MAX_BYTES or done.depth > MAX_DEPTH:
            return done
        open_ones[-1].size += done.size
        open_ones[-1].depth = max(open_ones[-1].depth, done.depth + 1)
    return replace(open_ones[0], depth=0)
