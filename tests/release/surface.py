"""Lists what users can write programs and job confs against, one fact a line."""

import importlib
import inspect
from importlib.metadata import entry_points

import click

MODULES = [
    "federatedml",
    "federatedml.secureprotol",
    "federatedml.aggregation",
    "federatedml.nn",
    "federatedml.nn.runner",
    "federatedml.nn.llm_runner",
    "federatedml.workloads",
]
_OPERATORS = ("__init__", "__add__", "__radd__", "__len__", "__bytes__", "__getitem__")
_MADE_BY_US = ("Encrypt", "Ciphertext")  # users never call these constructors


def names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from _class(f"{module.__name__}.{name}", getattr(module, name))


def commands(command=None, path="flashe"):
    command = command or entry_points(group="console_scripts")["flashe"].load()
    for parameter in command.params:
        about = parameter.to_info_dict()
        default = about["default"] if isinstance(about["default"], str | int) else None
        takes = "a flag" if about.get("is_flag") else about["type"]["name"]
        facts = [takes, "many" if about["multiple"] else "", "required" if about["required"] else ""]
        yield f"{path} {about['opts'][0]}: {', '.join(filter(None, facts))}, default {default or None}"
        yield from (f"{path} {about['opts'][0]} {choice}" for choice in about["type"].get("choices", ()))
    if isinstance(command, click.Group):
        for name, inner in command.commands.items():
            yield from commands(inner, f"{path} {name}")


def _class(path, kind):
    public_bases = [base.__name__ for base in kind.__mro__[1:] if _is_public(base)]
    yield f"{path} is a {public_bases}"
    ours = [base for base in kind.__mro__ if base.__module__.startswith("federatedml")]
    members = {name for base in ours for name in vars(base) if not name.startswith("_") or name in _OPERATORS}
    for name in sorted(members - {"__init__"} if kind.__name__ in _MADE_BY_US else members):
        member = getattr(kind, name)
        yield f"{path}.{name}{_signature(member) if inspect.isfunction(member) else ''}"


def _is_public(base):
    if base.__module__.startswith("federatedml"):
        return any(base.__name__ in importlib.import_module(module).__all__ for module in MODULES)
    return base.__module__.startswith("fate.") or base in (ValueError, Exception)


def _signature(function):
    bare = [one.replace(annotation=one.empty) for one in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))
