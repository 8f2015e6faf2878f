"""The door is the only way to a sum, and it applies its rules whoever calls it."""

import ast
import re
import traceback
from pathlib import Path

import numpy as np
import pytest

from federatedml import ConfigError, FlasheError
from federatedml.framework.client import Origin, Trained, _executor
from federatedml.framework.client.door import Door, Values
from federatedml.framework.client.door.keyring import Keyring, SumCipher
from federatedml.framework.protocol import Phase
from federatedml.framework.wire import Contribution, Piece, decode
from federatedml.secureprotol.prf import Secret
from federatedml.secureprotol.schemes import Flashe
from tests.framework.memory import federate
from tests.framework.test_sequence import TOOLS
from tests.test_shape import ROOT, SOURCES, imported

DOOR = ROOT / "federatedml/framework/client/door"
BUDGET = {"epsilon": 1, "delta": 1e-5, "clip": 1}


def test_no_code_outside_the_door_can_make_a_contribution_or_open_a_total():
    """Elsewhere those names are only for the arbiter, the bytes on the wire, and benchmarks with keys of their own."""
    dangerous = re.compile(r"\.(Contribution|Piece|Total|Seed|Keys|Hello|Keyring|SumCipher|SeededMasks|Tagger|RunKey)$")
    users = {
        path.relative_to(ROOT / "federatedml").as_posix()
        for path in SOURCES
        if DOOR not in path.parents and any(map(dangerous.search, imported(path)))
    }
    keyless = {"framework/wire/__init__.py", "framework/wire/_link.py", "framework/protocol.py", "deploy/links.py"}
    assert {one for one in users - keyless if not one.startswith("framework/arbiter/")} == {"bench/workbench.py"}
    calls = {
        (path.name, node.func.id)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("Contribution", "Summation", "Door")
    }
    assert calls == {("_summation.py", "Contribution"), ("_door.py", "Summation"), ("_door.py", "Door")}


def test_in_a_job_every_sum_is_sealed_and_opened_within_the_door(monkeypatch):
    def is_within_the_door():
        return any(frame.f_code is Door.sum.__code__ for frame, _ in traceback.walk_stack(None))

    calls = []
    for name in ("seal", "seal_under", "open", "open_into"):
        real = getattr(Flashe, name)
        monkeypatch.setattr(Flashe, name, lambda *args, real=real: calls.append(is_within_the_door()) or real(*args))
    run = federate(5, rank=2, min_clients=4, pairwise=True, **TOOLS)
    sent = [
        data for sender, _, data in run.network.log if sender >= 0 and isinstance(decode(data), Contribution | Piece)
    ]
    assert len(calls) > len(sent) > 100
    assert all(calls)


def test_no_key_can_be_reached_without_going_into_the_doors_private_members():
    """ruff refuses that, and tests/test_shape.py counts its exceptions."""
    waiting, seen = [federate().executors[0]], {}
    while waiting:
        if id(one := waiting.pop()) in seen:
            continue
        seen[id(one)] = one
        if isinstance(one, dict | list | tuple):
            waiting += one.values() if isinstance(one, dict) else one
        elif type(one).__module__.startswith("federatedml") and not isinstance(one, type):
            is_doors = Path(*type(one).__module__.split(".")).parent.name == "door"
            waiting += [value for name, value in getattr(one, "__dict__", {}).items() if not is_doors or name[0] != "_"]
    assert any(isinstance(one, Door) for one in seen.values())
    assert not [
        one for one in seen.values() if isinstance(one, Keyring | SumCipher) or (isinstance(one, Secret) and any(one))
    ]


def contributions_of(run, client):
    return [
        one for sender, _, data in run.network.log if sender == client and isinstance(one := decode(data), Contribution)
    ]


@pytest.mark.parametrize("part", ["statistics", "exact"])
@pytest.mark.parametrize("phase", [Phase.FEATURE_STATISTICS, Phase.RANGES, Phase.VALIDATION, Phase.CLOSING])
def test_under_privacy_the_door_refuses_values_from_rows_in_any_phase(phase, part, monkeypatch):
    def a_new_feature(executor):
        if part == "exact":
            executor._door.sum(phase, exact=Values(Origin.ROWS, np.ones(3)))
        executor._door.sum(phase, Values(Origin.PUBLIC, {"rows": 9}), Values(Origin.ROWS, {"mean": 1.5}))

    monkeypatch.setattr(_executor.Executor, "_end_round", a_new_feature)
    run = federate(privacy=BUDGET, check=False)
    assert isinstance(run.errors[0], ConfigError)
    assert "come from rows with no noise" in str(run.errors[0])
    assert len(contributions_of(run, 0)) == 1


@pytest.mark.parametrize(
    "trained", [Trained(None, Origin.ROWS), Trained(0.5, Origin.NOISY)], ids=["an update", "a loss"]
)
def test_under_privacy_a_trainer_that_adds_no_noise_sends_nothing_of_its_own(trained, monkeypatch):
    real = _executor.Executor.aggregate
    monkeypatch.setattr(_executor.Executor, "aggregate", lambda executor, _: real(executor, trained))
    run = federate(privacy=BUDGET, check=False)
    assert "come from rows with no noise" in str(run.errors[0])
    assert not any(one.pieces for one in contributions_of(run, 0))


def test_no_sum_from_rows_can_come_before_the_model_is_in_the_transcript(monkeypatch):
    monkeypatch.setattr(Door, "start_from", lambda door, *state: None)
    run = federate(check=False, **TOOLS)
    assert type(run.errors[0]) is FlasheError
    assert "before the model is in the transcript" in str(run.errors[0])
    assert len(contributions_of(run, 0)) == 1
