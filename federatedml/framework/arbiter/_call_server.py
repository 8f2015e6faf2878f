"""A program's own sums, on the arbiter: it checks that all clients make the same call, and then adds for them."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NoReturn, TypeVar

from federatedml.encoding import Layout, Tensor
from federatedml.errors import ConfigError
from federatedml.framework.arbiter._aggregator import Aggregator, start_arbiter
from federatedml.framework.job import Settings, Terms, require_same_settings
from federatedml.framework.wire import Bye, Call, Lane, Link, Message

M = TypeVar("M", bound=Message)

_LONGEST_RETURN = 60.0  # seconds that we stay for a client to read its sum
_SAME_ORDER = "every party must make the same calls, in the same order"

_terms_of, _layout_of = functools.lru_cache(16)(Terms.from_json), functools.lru_cache(16)(Layout)


class CallServer:
    """The arbiter's side of all the calls that a program makes among one set of clients."""

    def __init__(self, link: Link) -> None:
        self._link, self._runs = link, dict[str, Aggregator]()
        self._clients = range(len(link.parties.clients))
        self._latest: Settings | None = None  # of the last call
        self._late: set[int] = set()  # those whose `Bye` is still to come

    def answer(self, prefix: str, own: Settings | None = None) -> None:
        """One call. The arbiter learns the settings from the clients, but if it has its `own`, they must be those."""
        calls = self._hear_calls(own)
        first, first_name = calls[0], self._link.parties.name(0)
        for client, call in sorted(calls.items()):
            if call != first:
                _refuse(self._link.parties.name(client), call, first_name, first)
        if first.prefix != prefix:
            raise ConfigError(
                f"the clients make {_named(first)}, but the arbiter's prefix is {prefix!r}: {_SAME_ORDER}"
            )
        terms = _terms_of(first.terms)
        if own:
            require_same_settings(own, "the arbiter", terms.settings, first_name)
        if (name := replace(terms, tensors=()).to_json()) not in self._runs:
            self._link.setting = "setup_timeout"
            self._runs[name] = start_arbiter(self._link)
        self._runs[name].answer_call(_layout_of(terms.tensors))
        self._latest = terms.settings
        self._see_off()

    def _hear_calls(self, own: Settings | None) -> dict[int, Call]:
        link, calls = self._link, dict[int, Call]()
        link.setting = "round_timeout" if self._latest else "setup_timeout"
        link.timeout = getattr(own or self._latest or Settings(), link.setting if own else "round_timeout")
        for client, message in self._one_from_each(Call, lambda: link.timeout):
            calls[client] = message
            link.timeout = getattr(own or _terms_of(message.terms).settings, link.setting)
        if silent := set(self._clients) - calls.keys():
            raise link.silence(silent, f" where {_named(calls[min(calls)]) if calls else 'a call'} was due")
        return calls

    def _see_off(self) -> None:
        """Stay until the clients have read the sum, since the program may end as soon as this call returns."""
        self._link.flush()
        list(self._one_from_each(Bye, lambda: min(self._link.timeout, _LONGEST_RETURN)))

    def _one_from_each(self, kind: type[M], timeout: Callable[[], float]) -> Iterator[tuple[int, M]]:
        awaited, started = set(self._clients), time.monotonic()
        while awaited and (got := self._link.receive(awaited, Lane.CONTROL, started + timeout())):
            client, message = got
            if isinstance(message, kind):
                awaited.remove(client)
                yield client, message
            elif isinstance(message, Bye) and client in self._late:
                self._late.remove(client)
            else:
                raise self._link.surprise(client, message)
        self._late = awaited


def _refuse(name: str, call: Call, other_name: str, other: Call) -> NoReturn:
    if (call.number, call.prefix, call.context) != (other.number, other.prefix, other.context):
        raise ConfigError(f"{name} makes {_named(call)}, where {other_name} makes {_named(other)}: {_SAME_ORDER}")
    terms, others = _terms_of(call.terms), _terms_of(other.terms)
    require_same_settings(others.settings, other_name, terms.settings, name)
    for mine, theirs in itertools.zip_longest(terms.tensors, others.tensors):
        if mine != theirs:
            raise ConfigError(
                f"in {_named(call)}, {name} has {_described(mine)} where {other_name} has {_described(theirs)}: "
                "give every client the same shapes and types, and the same order of calls"
            )
    raise ConfigError(f"in {_named(call)}, only one of {name} and {other_name} has a weight: give one to all, or none")


def _named(call: Call) -> str:
    return f"call {call.number} (prefix {call.prefix[:100]!r}, context {call.context[:200]!r})"


def _described(tensor: Tensor | None) -> str:
    return "no more arrays" if tensor is None else f"{tensor.name} of shape {tensor.shape} and type {tensor.dtype}"
