"""The messages that pass between the arbiter and one client, in order, under each dropout policy."""

from itertools import groupby

import pytest

from federatedml.encoding import Tensor
from federatedml.framework.arbiter import _aggregator, _coordinator
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import decode
from federatedml.secureprotol.span import Stream, purpose
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies, slowly
from tests.framework.memory import SIZE, TENSORS, federate, private_steps, scored, step_of

EVERYONE, REPEAT, GIVE_UP = {}, {"min_clients": 4}, {"min_clients": 4, "pairwise": True}


def count_rounds(model, client, round_index):
    model.buffers["stat"] += 1


def fit(model, client, total_of):
    for _ in range(2):
        total_of(model.weights[:3].astype(float))


def away_and_back():
    return {"rounds": 6, "update": slowly, "intercept": Stall(2, STEPS[0], 1, 2)}


TOOLS = {
    "tensors": [*TENSORS, Tensor("stat", (2,), kind="buffer")],
    "train": count_rounds,
    "fit": fit,
    "validate": {0: lambda model: scored(1, 1)},
    "stop": lambda client, round_index: round_index == 2,
    "rounds": 3,
}
JOBS = {
    "everyone is needed": lambda: EVERYONE,
    "everyone is needed, and thresholds save an exchange": lambda: {"clipping": "aciq"},
    "everyone is needed, with every training tool": lambda: TOOLS,
    "everyone is needed, in a resume": lambda: {"resume": [1], "start": float, "tensors": [Tensor("weights", (SIZE,))]},
    "everyone is needed, with distributed noise": private_steps,
    "everyone is needed, and one dies": lambda: {"intercept": dies({4}, STEPS[3])},
    "repeat: one dies in its upload": lambda: {**REPEAT, "intercept": dies({4}, STEPS[3])},
    "repeat: one dies before its first factor": lambda: {**REPEAT, "rank": 2, "intercept": dies({4}, STEPS[1])},
    "repeat: one dies in a validation": lambda: {
        **REPEAT, **TOOLS, "rounds": 2, "intercept": dies({4}, (STEPS[1][0], Stream.VALIDATION), 1)
    },
    "repeat: this one is away, and catches up": lambda: {**REPEAT, **away_and_back()},
    "give up: one dies in its upload": lambda: {**GIVE_UP, "rounds": 3, "intercept": dies({4}, STEPS[3])},
    "give up: nobody dies, and there are two factors": lambda: {**GIVE_UP, **TOOLS, "rank": 2},
    "give up: this one is away, and catches up": lambda: {**GIVE_UP, **away_and_back()},
}  # fmt: skip


def described(data):
    message = decode(data)
    kind, stream, _ = step_of(message) or (type(message), None, None)
    return kind.__name__ + ("" if stream is None else f"({Stream(purpose(stream)).name.lower()})")


def sequence(log, sender, receiver):
    """One line for each round that the messages name."""
    lines, round_index = [], 0
    for *ends, data in log:
        if ends == [sender, receiver]:
            round_index = (step_of(decode(data)) or [round_index])[-1]
            lines.append((round_index, described(data)))
    return [f"{index}: " + " ".join(name for _, name in group) for index, group in groupby(lines, lambda one: one[0])]


@pytest.mark.parametrize("job", JOBS)
def test_the_sequence_of_messages_is_the_recorded_one(job, monkeypatch, request):
    monkeypatch.setattr(_coordinator.secrets, "randbelow", lambda clients: 0)
    monkeypatch.setattr(_aggregator.secrets, "choice", min)
    log = federate(5, check=False, **JOBS[job]()).network.log
    lines = [f"up {line}" for line in sequence(log, 2, ARBITER)] + [
        f"down {line}" for line in sequence(log, ARBITER, 2)
    ]
    recorded = request.path.with_name("sequences.txt").read_text().split(f"# {job}\n")[1].split("\n\n")[0]
    assert lines == recorded.splitlines()
