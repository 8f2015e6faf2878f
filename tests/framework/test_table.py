"""The protocol's table: both ends keep to it, the docs show it, and no message of it can be forged usefully."""

import dataclasses
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from federatedml import FlasheError
from federatedml.encoding import Tensor
from federatedml.framework.arbiter import _aggregator, _coordinator
from federatedml.framework.client import Request
from federatedml.framework.job import ARBITER, DropoutPolicy, Plan, Settings, Terms
from federatedml.framework.protocol import TABLE, Phase, StateMachine
from federatedml.framework.wire import Blobs, Contribution, GiveUp, Participants, Piece, Weights, as_numbers
from federatedml.framework.wire._messages import Abort
from federatedml.secureprotol.schemes import Sealed
from federatedml.secureprotol.span import Stream, purpose
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies, slowly
from tests.framework.client.coalition import COLLUDER, Coalition
from tests.framework.memory import TENSORS, federate, gaussian, parties, pause, private_steps
from tests.framework.test_sequence import TOOLS

ROOT = Path(__file__).parents[2]
CLIENTS, VICTIM = 5, 2
POLICIES = {
    "everyone is needed": (DropoutPolicy.EVERYONE, {}),
    "everyone is needed, without pairwise masks": (DropoutPolicy.EVERYONE, {"pairwise": False}),
    "repeat among fewer": (DropoutPolicy.REPEAT, {"min_clients": 4}),
    "give the round up": (DropoutPolicy.GIVE_UP, {"min_clients": 4, "pairwise": True}),
}


def update(client, round_index):
    return slowly(client, round_index)[:256]


def program(client):
    """Its calls have values in every code."""
    pause(5)
    floats = gaussian(client, 0, 256)
    return [(Request([floats, floats[:9] * 1e-200, np.arange(3) + client]), {})] * 2


def jobs_for(policy, args):
    """Between them they reach every phase. Each is made afresh, since its mishaps have a memory."""
    small = {"tensors": [Tensor("weights", (16, 16))], "update": update}
    with_tools = {**TOOLS, **small, "tensors": [*small["tensors"], Tensor("stat", (2,), kind="buffer")], "rank": 1}
    yield lambda: with_tools
    yield lambda: {**small, "pinned": True, "rounds": 1}
    yield lambda: {**small, "resume": [2, 3], "rounds": 5, "start": float}
    if args.get("pairwise", policy is DropoutPolicy.EVERYONE):
        yield lambda: {**small, **private_steps(lambda client: np.zeros(256))}
    if policy is DropoutPolicy.EVERYONE:
        for settings in ({}, {"bits": 16}):
            yield lambda settings=settings: {"calls": program, **settings}
    else:
        yield lambda: {**small, "rounds": 5, "intercept": Stall(VICTIM, STEPS[0], 1, 2)}
        for step in (STEPS[1], STEPS[3], (Contribution, Stream.VALIDATION)):
            yield lambda step=step: {**with_tools, "intercept": dies({4}, step, 1)}


def flipped(data):
    return bytes([data[0] ^ 1]) + bytes(data[1:]) if len(data) else b"\1"


def changes_of(message):
    """Ways to alter a message, found from its fields. A sum or a model is forged so that it verifies."""
    if not isinstance(message, Piece | Weights):
        fewer = Participants(as_numbers(range(CLIENTS - 1)))
        yield from ((type(one).__name__, lambda _, m, one=one: one) for one in (GiveUp(None), fewer) if one != message)
    for field in dataclasses.fields(message):

        def change(coalition, message, name=field.name, kind=field.type):
            value = getattr(message, name)
            if kind is Sealed:
                return coalition.shifted(VICTIM, message)
            if isinstance(message, Weights):
                return coalition.relocked(message, lambda data: data[-4:].fill(1))
            if kind is Blobs:
                return replace(message, **{name: (flipped(value[0] if value else b""), *value[1:])})
            if kind == int | None:
                return replace(message, **{name: VICTIM if value is None else None})
            return replace(message, **{name: value + 1 if kind is int else flipped(value)})

        yield field.name, change


class Walk:
    """One run, in which the coalition may change the victim's first message of some phase and kind."""

    def __init__(self, job, args, target=None, change=None):
        self.seen, self._machine, self._current, self._sent_before = {}, None, None, 0
        self._job, self._target, self._change = job(), target, change
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_coordinator.secrets, "randbelow", lambda clients: COLLUDER)
            patch.setattr(_aggregator.secrets, "choice", min)
            patch.setattr(_aggregator, "StateMachine", self._new_machine)
            self.coalition = Coalition(patch, self._cheat)
            self.run = federate(CLIENTS, **{**self._job, **args, "intercept": self.coalition}, check=False)

    def later_sums(self):
        """Those that hold the victim's data, and that it began after the change. The closing holds only hashes."""
        since = self.coalition.sent[self._sent_before :]
        later = [one.ciphertext.header for one in since if one.client == VICTIM and one.summation is not self._current]
        return [(one.stream, one.round_index) for one in later if purpose(one.stream) != Stream.CLOSING]

    def _new_machine(self, plan):
        self._machine = StateMachine(plan)
        return self._machine

    def _cheat(self, coalition, sender, receiver, message):
        self._job.get("intercept", lambda *sent: None)(sender, receiver, message)
        if (sender, receiver) != (ARBITER, VICTIM) or isinstance(message, Abort):
            return None
        if machine := self._machine:
            phase = machine.phase
            assert type(message) in (*machine.rule.answers, machine.call_off)
        else:
            phase = next(phase for phase in Phase if type(message) in TABLE[phase].answers)
        # Keys come twice, and so may the messages of a round's uploads.
        step = next(one for count in range(999) if (one := (phase, type(message), count)) not in self.seen)
        self.seen[step] = message
        if step != self._target:
            return None
        self._current, self._sent_before = coalition.sums.get(VICTIM), len(coalition.sent)
        return self._change(coalition, message)


@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[pytest.mark.extras] if args else []) for one, (_, args) in POLICIES.items()]
)
def test_any_message_changed_for_one_client_stops_the_job_or_keeps_its_next_sum_closed(name):
    (policy, args), walked, outcomes = POLICIES[name], set(), Counter()
    for job in jobs_for(policy, args):
        honest = Walk(job, args)
        assert VICTIM not in honest.run.errors
        assert any(honest.coalition.opens(*one, including=VICTIM) for one in honest.later_sums())
        steps = [step for step in honest.seen if step not in walked and step[2] < 2]
        if "calls" in job():  # all of the first call, since nothing follows a program's last
            steps = list(honest.seen)[: -(len(honest.seen) - 3) // 2]
        walked.update(steps)
        for step, what, change in [(one, *each) for one in steps for each in changes_of(honest.seen[one])]:
            walk, case = Walk(job, args, step, change), (step, what)
            assert step in walk.seen, case
            assert all(isinstance(walk.run.errors.get(party), FlasheError | None) for party in range(ARBITER, 4)), case
            succeeded = set(range(CLIENTS)) - set(walk.run.errors)
            assert not succeeded or walk.run.agree(succeeded), case
            assert VICTIM not in succeeded or not walk.later_sums(), case
            if honest.coalition.keyrings[VICTIM].plan.protection.pairwise:
                assert not any(walk.coalition.opens(*one, including=VICTIM) for one in walk.later_sums()), case
            outcomes["it went on to a sum" if walk.later_sums() else "it sent no more"] += 1
    column = list(DropoutPolicy).index(policy)
    answered = {phase for phase, rule in TABLE.items() if rule.answers and rule.if_silent[column]}
    has_masks = args.get("pairwise", policy is DropoutPolicy.EVERYONE)  # which distributed noise needs
    assert {phase for phase, *_ in walked} == answered - (set() if has_masks else {Phase.NOISE_LEVEL})
    assert min(outcomes.values()) > 10


def machine_of(**args):
    return StateMachine(Plan(Terms(Settings.parse("flashe", args), 3, TENSORS), parties(5), validate_every=1))


@pytest.mark.parametrize(
    ("args", "allowed", "refused"),
    [
        ({}, [Phase.RANGES], Phase.RANGES),
        ({}, [Phase.RANGES, Phase.UPLOAD], Phase.UPLOAD),
        ({}, [Phase.RANGES, Phase.UPLOAD], Phase.RANGES),
        ({}, [Phase.RANGES, Phase.UPLOAD], Phase.UNMASK),
        ({}, [Phase.VALIDATION], Phase.VALIDATION),
        ({}, [], Phase.ALIGNMENT),
        ({"rank": 2}, [Phase.RANGES, Phase.UPLOAD] * 2, Phase.RANGES),
        ({"privacy": {"epsilon": 1, "delta": 1e-5, "clip": 1}}, [Phase.RANGES, Phase.UPLOAD], Phase.VALIDATION),
    ],
)
def test_no_sum_comes_twice_or_out_of_turn(args, allowed, refused):
    machine, streams = machine_of(**args), set()
    machine.begin_round(1)
    for phase in allowed:
        machine.enter(phase)
        streams.add(machine.stream)
    machine.begin_round(1)
    assert len(streams) == len(allowed)
    with pytest.raises(FlasheError, match=f"does not allow {refused.name}"):
        machine.enter(refused)


def test_the_docs_show_the_table():
    def names(kinds):
        return ", ".join(f"`{kind.__name__}`" for kind in kinds)

    rows = [
        [
            phase.name.replace("_", " ").capitalize(),
            rule.speakers.value,
            names(rule.sends),
            names(rule.answers),
            *(outcome.value if outcome else "-" for outcome in rule.if_silent),
        ]
        for phase, rule in TABLE.items()
    ]
    table = (ROOT / "docs/protocol.md").read_text().split("## The table")[1].split("\n## ")[0]
    heading, _, *shown = (line.strip("| ").split(" | ") for line in re.findall(r"^\|.*", table, re.MULTILINE))
    assert shown == rows
    assert [one.lower() for one in heading[-3:]] == [policy.value for policy in DropoutPolicy]
    assert list(TABLE) == list(Phase)


def test_the_dropout_policy_is_chosen_in_one_place_and_read_only_by_the_table():
    naming = [
        path.name
        for path in ROOT.glob("federatedml/**/*.py")
        if re.search(r"DropoutPolicy|\.policy(?! import)", path.read_text())
    ]
    assert sorted(naming) == ["__init__.py", "_review.py", "protocol.py"]
