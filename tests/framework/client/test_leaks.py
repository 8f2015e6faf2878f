"""What the sum of the updates could show. Each attack works with its defence taken out, and not otherwise."""

import itertools
from collections import Counter

import numpy as np
import pytest

from federatedml.encoding import Tensor, WideCode, _exact
from federatedml.encoding.formats import _aciq
from federatedml.framework.arbiter import _coordinator
from federatedml.framework.client.door import _key_exchange
from federatedml.framework.client.door._transcript import Transcript
from federatedml.framework.client.door.keyring import Keyring, SumCipher
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Total, Weights
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import STEPS, dies
from tests.framework.client.coalition import COLLUDER, Coalition
from tests.framework.memory import TENSORS, federate, gaussian, step_of

VICTIM, SEGMENT = 0, slice(4096)
defended = pytest.mark.parametrize("is_defended", [False, True], ids=["undefended", "now"])


def bind_nothing(monkeypatch):
    monkeypatch.setattr(Transcript, "add", lambda transcript, shown: None)
    monkeypatch.setattr(Transcript, "end_round", lambda transcript, state: None)


def best_correlation(coalition, run, round_index):
    update = run.sent[VICTIM][round_index][SEGMENT]
    return max(abs(np.corrcoef(values[SEGMENT], update)[0, 1]) for _, values in coalition.readings(round_index))


@pytest.mark.parametrize("pairwise", [False, True])
def test_the_shared_key_gives_an_update_only_without_pairwise_masks(pairwise, monkeypatch):
    coalition = Coalition(monkeypatch)
    federate(4, 1, intercept=coalition, pairwise=pairwise)
    assert ((VICTIM,) in coalition.opened(1)) is not pairwise
    assert not pairwise or set(coalition.opened(1)) == {(0, 2, 3)}


@defended
def test_a_dead_frozen_backbone_for_all_but_one(is_defended, monkeypatch):
    def train(model, client, round_index):
        model.weights += gaussian(client, round_index) * model.frozen

    def cheat(coalition, sender, receiver, message):
        if isinstance(message, Weights) and receiver not in (ARBITER, VICTIM):
            return coalition.relocked(message, lambda data: data[-4:].fill(0))
        if step_of(message) == (Total, Stream.SAMPLES, 0):
            return coalition.forged(receiver, message, samples=1000, digests=0)  # so that the backbone is sent
        if step_of(message) == (Total, Stream.RANGES, 1):
            return coalition.forged(receiver, message, ranges=0.1, samples=1000)
        return None

    monkeypatch.setattr(_coordinator.secrets, "randbelow", lambda clients: COLLUDER)
    if not is_defended:
        bind_nothing(monkeypatch)
    coalition, tensors = Coalition(monkeypatch, cheat), [*TENSORS, Tensor("backbone", (1,), kind="frozen")]
    run = federate(
        5, 1, update=lambda *_: 0, train=train, tensors=tensors, intercept=coalition, pairwise=True, check=False
    )
    assert best_correlation(coalition, run, 1) < 0.1 if is_defended else best_correlation(coalition, run, 1) > 0.999


@defended
def test_other_thresholds_for_all_but_one(is_defended, monkeypatch):
    def cheat(coalition, sender, receiver, message):
        if step_of(message) == (Total, Stream.LOSS, 1):
            return coalition.forged(receiver, message, loss=1, spread=0.01 if receiver == VICTIM else 1e6)
        return None

    if not is_defended:
        bind_nothing(monkeypatch)
    coalition = Coalition(monkeypatch, cheat)
    run = federate(5, 2, intercept=coalition, pairwise=True, clipping="aciq", check=False)
    assert best_correlation(coalition, run, 2) < 0.1 if is_defended else best_correlation(coalition, run, 2) > 0.999


@pytest.mark.parametrize("figure", ["ranges", "samples", "all samples", "the leader's key"])
def test_anything_else_that_differs_for_one_client_keeps_every_sum_closed(figure, monkeypatch):
    def cheat(coalition, sender, receiver, message):
        odd = 1e9 if receiver == VICTIM else 1000
        if step_of(message) == (Total, Stream.SAMPLES, 0):
            return coalition.forged(receiver, message, samples=odd if figure == "all samples" else 1000)
        if step_of(message) == (Total, Stream.RANGES, 1):
            return coalition.forged(receiver, message, **{"ranges": 1000, "samples": 1000, figure: odd})
        return None

    def keyring(plan, scheme, secret, *rest):
        made = Keyring(plan, scheme, bytes(32) if scheme.client == VICTIM else secret, *rest)
        made.snapshot_key = lambda snapshot: secret
        return made

    if figure == "the leader's key":  # under another tag key, the sum of the tags would show a function of the update
        monkeypatch.setattr(_key_exchange, "Keyring", keyring)
    coalition = Coalition(monkeypatch, cheat)
    federate(4, 1, intercept=coalition, pairwise=True, check=False)
    assert (len(coalition.uploads[1]), coalition.opened(1)) == (3, {})


@defended
def test_a_step_counter_beside_the_sum_of_samples(is_defended, monkeypatch):
    samples, batch, seen = [1200, 2381, 1777], 32, []

    def steps(count):
        return -(-count // batch)

    def train(model, client, round_index):
        model.buffers["num_batches_tracked"] += steps(samples[client])

    def counter_total(counts):
        weights = np.ones(3) if is_defended else np.divide(counts, sum(counts))
        return np.dot(weights, [steps(count) for count in counts])

    if not is_defended:
        monkeypatch.setattr(_exact, "_values", lambda now, before, weight: (now - before) * weight)
    real = _exact.ExactMean.tensors
    monkeypatch.setattr(_exact.ExactMean, "tensors", lambda *args: seen.append(args[1]) or real(*args))
    tensors = [*TENSORS, Tensor("num_batches_tracked", (), "int64", "buffer")]
    federate(3, 1, tensors=tensors, train=train, samples=samples)
    others = sum(samples[1:])
    fitting = [n for n in range(1, others) if abs(counter_total([samples[0], n, others - n]) - seen[0][0]) < 1e-9]
    assert len(fitting) > others / 20 if is_defended else fitting == [1777, 2381]
    assert not is_defended or (min(fitting) < batch and max(fitting) > others - batch)


def test_digit_sums_have_one_distribution_for_every_split_of_a_total():
    code = WideCode(2, 3, range(8))
    shares = [np.array(digits) for digits in itertools.product(range(4), repeat=code.digits)]

    def seen(first, second):
        sums = [code.encode([first], share) + code.encode([second], -share) for share in shares]
        assert {code.decode(one).item() for one in sums} == {first + second}
        return Counter(one.tobytes() for one in sums)

    assert seen(1, 40) == seen(20, 21) == seen(-13, 54)
    assert (code.encode([1]) + code.encode([40]) != code.encode([20]) + code.encode([21])).any()


@defended
@pytest.mark.parametrize("args", [{}, {"min_clients": 2}, {"scheme": "ckks"}], ids=str)
def test_a_client_sees_no_digits_but_random_ones(args, is_defended, monkeypatch):
    seen = []
    if not is_defended:
        monkeypatch.setattr(
            SumCipher, "seal_wide", lambda cipher, code, values, span: cipher.seal(code.encode(values), span)
        )
    monkeypatch.setattr(WideCode, "decode", lambda *args, real=WideCode.decode: seen.append(args[1]) or real(*args))

    def train(model, client, round_index):
        model.buffers["stat"] += 10.0**client

    federate(3, 1, tensors=[*TENSORS, Tensor("stat", (200,), kind="buffer")], train=train, **args)
    carries = max(seen, key=len).reshape(200, -1)
    assert (len(np.unique(carries, axis=0)) > 190) is is_defended


@defended
@pytest.mark.parametrize("pairwise", [False, True])
def test_one_tiny_threshold_for_everyone(pairwise, is_defended, monkeypatch):
    """Where all values are clipped, their sum is a subset sum of the weights."""

    def cheat(coalition, sender, receiver, message):
        return (
            coalition.forged(receiver, message, loss=1, spread=1e-9)
            if step_of(message) == (Total, Stream.LOSS, 1)
            else None
        )

    if not is_defended:
        monkeypatch.setattr(_aciq, "keystream", lambda key, count, lane: np.full(count, 2**32 - 1))
    coalition = Coalition(monkeypatch, cheat)
    run = federate(5, 2, intercept=coalition, pairwise=pairwise, clipping="aciq")
    total = max((values for who, values in coalition.readings(2) if len(who) == 4), key=len)
    assert np.corrcoef(total, run.sent[VICTIM][2])[0, 1] > 0.1  # the sum did open
    levels = len(np.unique(total // 64))
    assert levels > 2000 if is_defended else levels <= 2 * 2**4


@pytest.mark.parametrize(
    ("args", "when", "totals"),
    [
        ({}, 1, {"ranges": 1e-9}),
        ({}, 1, {"ranges": 1e-9, "all samples": -300}),
        ({"clipping": "aciq", "min_clients": 2}, 2, {"samples": 1e-3}),
        ({"rank": 2}, 1, {"ranges": 1e-9}),
        ({"top_percent": 10, "normalize": "senders"}, 1, {"ranges": 1e-9, "weights": 0.3}),
        ({"top_percent": 10, "normalize": "senders"}, 1, {"weights": 1e-9}),
    ],
    ids=str,
)
def test_a_range_below_a_clients_own_values_gets_no_upload(args, when, totals, monkeypatch):
    """Its larger values would overflow, and leave a smaller site's alone in the sum. A false count does the same."""

    def cheat(coalition, sender, receiver, message):
        dies({2}, STEPS[0], 1)(sender, receiver, message)  # if there is a roll call
        if step_of(message) == (Total, Stream.SAMPLES, 0) and "all samples" in totals:
            return coalition.forged(receiver, message, samples=totals["all samples"])
        is_ranges = receiver in (0, 1) and step_of(message) == (Total, Stream.RANGES, when)
        return coalition.forged(receiver, message, **totals) if is_ranges else None

    coalition = Coalition(monkeypatch, cheat)
    assert "less than this client's own" in str(federate(intercept=coalition, check=False, **args).errors[0])
    assert 0 not in {one.client for one in coalition.uploads[when]}
