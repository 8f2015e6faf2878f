import logging
import traceback

import numpy as np
import pytest

from federatedml import ConfigError, DataError, PeerError
from federatedml.encoding import Tensor
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Hello, Keys, Piece, Roster, decode
from federatedml.secureprotol.schemes import Flashe, _flashe
from tests.framework.memory import SIZE, Died, federate, gaussian

LARGE = [Tensor("w", (1_206_528,)), Tensor("b", (62,))]


def draw(kind, size):
    def update(client, round_index):
        rng = np.random.default_rng([client, round_index])
        return {
            "student": lambda: rng.standard_t(2, size),
            "cauchy": lambda: rng.standard_cauchy(size),
            "lognormal": lambda: rng.lognormal(0, 3, size) * rng.choice([-1, 1], size),
            "off-centre": lambda: rng.uniform(-2, -1, size),
            "constant": lambda: np.full(size, 0.37),
            "zeros": lambda: np.zeros(size),
            "outliers": lambda: np.resize([0.5, 9, 100], size),
            "suddenly larger": lambda: rng.normal(0, 1e-9 * 1e6**round_index, size),
            "one client far larger": lambda: rng.normal(0, 1e4 if client == 1 else 1e-4, size),
        }[kind]()

    return update


@pytest.mark.parametrize("clients", [2, 10])
@pytest.mark.parametrize(
    "kind",
    [
        "student",
        "cauchy",
        "lognormal",
        "off-centre",
        "constant",
        "zeros",
        "outliers",
        "suddenly larger",
        "one client far larger",
    ],
)
def test_every_mean_is_within_a_thousandth(kind, clients):
    run = federate(clients, 3, update=draw(kind, 300_007), tensors=[Tensor("w", (300_000,)), Tensor("b", (7,))])
    assert max(run.error(round_index) for round_index in (1, 2, 3)) < 1e-3
    assert run.agree(range(clients))


@pytest.mark.parametrize(
    ("scheme", "args"),
    [
        ("plain", {}),
        ("paillier", {}),
        ("fv", {}),
        ("ckks", {}),
        pytest.param("fv", {"backend": "pyfhel"}, marks=pytest.mark.extras),
        ("flashe", {"masking": "single"}),
        ("flashe", {"precompute": False}),
        ("flashe", {"verify": False}),
        ("flashe", {"pairwise": False}),
        ("flashe", {"bits": 32}),
    ],
)
def test_schemes_and_settings_give_the_weighted_mean_and_loss(scheme, args):
    run = federate(scheme=scheme, **args)
    assert run.error(1) < 1e-3
    assert run.error(2) < 1e-3
    assert run.agree(range(3))
    assert run.records[2][2].loss == pytest.approx(np.average([1, 2, 3], weights=run.samples))


def test_all_encrypting_schemes_give_the_same_bits():
    assert (
        len({federate(scheme=scheme).models[0].weights.tobytes() for scheme in ("flashe", "fv", "ckks", "paillier")})
        == 1
    )


def test_float64_models_gain_from_more_bits():
    assert federate(tensors=[Tensor("w", (SIZE,), "float64")], bits=32).error(1) < 1e-8


def test_a_large_model_runs_on_threads():
    size = 2**22 + 5
    run = federate(2, tensors=[Tensor("w", (size,))], update=lambda j, i: gaussian(j, i, size), precompute_mb=5)
    assert run.error(2) < 1e-3
    assert run.agree(range(2))


def test_first_weights_are_a_random_leaders_under_a_fresh_key():
    runs = [federate(rounds=1, start=lambda client: client + 1.0) for _ in range(25)]
    for run in runs:
        leader = next(m for _, _, data in run.network.log if isinstance(m := decode(data), Roster)).leader
        assert all((run.after[client][0] == leader + 1).all() for client in range(3))
    assert len({run.after[0][0][0] for run in runs}) > 1
    assert len({bytes(run.executors[0]._door._keyring.scheme.get_privacy_key()) for run in runs}) == 25


def test_a_rounds_upload_is_at_most_2_51_bytes_a_parameter():
    record = federate(10, 1, tensors=LARGE, update=lambda j, i: gaussian(j, i, 1_206_590)).records[9][1]
    assert 2.5 < record.bytes_up / 1_206_590 <= 2.51


@pytest.mark.parametrize("precompute", [True, False])
@pytest.mark.parametrize("has_aes", [True, False])
def test_masks_are_made_while_waiting_where_that_pays_unless_switched_off(precompute, has_aes, monkeypatch):
    monkeypatch.setattr(_flashe, "aes_path", lambda: has_aes)
    made, real = [], Flashe.precompute
    monkeypatch.setattr(Flashe, "precompute", lambda *a: (made.append(a[2]), real(*a)))
    assert federate(rounds=4, precompute=precompute, masking="single").error(4) < 1e-3
    assert set(made) == (set() if not precompute else {0b111} if has_aes else {None, 0b111})


def test_aciq_reports_what_it_clips_and_delivers_it_later():
    def update(client, round_index):
        values = gaussian(client, round_index)
        values[:10] += 0.2 * (round_index == 2)
        return values

    run = federate(rounds=12, update=update, clipping="aciq")
    assert run.records[0][1].clipped == 0
    assert run.records[0][2].clipped >= 10 / SIZE
    assert run.error(2) > 0.3
    wanted = sum(np.average([run.sent[j][i] for j in range(3)], axis=0, weights=run.samples) for i in range(1, 13))
    assert np.abs(run.models[0].weights - wanted).max() < 0.02
    assert run.records[0][3].bytes_up < run.records[0][1].bytes_up
    assert run.agree(range(3))


@pytest.mark.parametrize("args", [pytest.param({}, marks=pytest.mark.extras), {"clipping": "aciq"}], ids=str)
def test_sites_with_different_optima_converge_on_their_mean(args):
    optima = np.random.default_rng(0).normal(size=(10, 200))

    def descend(model, client, round_index):
        model.weights += 0.05 * (optima[client] - model.weights)

    run = federate(10, 300, update=lambda j, i: 0, tensors=[Tensor("w", (200,))], train=descend, **args)
    assert np.abs(run.models[0].weights - np.average(optima, 0, run.samples)).max() < 1e-4


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"args": {"bits": 8}}, "host 10001 has bits=8 but guest 9999 has bits=16"),
        ({"args": {"clipping": "aciq"}}, "host 10001 has clipping=aciq"),
        ({"rounds": 5}, "host 10001 would train for 5 rounds"),
        ({"tensors": [Tensor("w", (100, 50)), Tensor("b", (7,))]}, r"host 10001 has w .*\[100, 50\]"),
    ],
)
def test_clients_that_disagree_are_refused_before_training(odd, message):
    run = federate(odd={2: odd}, check=False)
    assert isinstance(run.errors[ARBITER], ConfigError)
    assert not run.sent
    for party in range(ARBITER, 3):
        with pytest.raises((ConfigError, PeerError), match=message):
            raise run.errors[party]


def test_a_host_that_never_answers_is_named():
    def silence(sender, receiver, message):
        if sender == 1 and isinstance(message, Hello):
            raise Died

    run = federate(intercept=silence, setup_timeout=1, check=False)
    for party in (ARBITER, 0, 2):
        assert "host 10000 sent nothing for 1 s during set-up" in str(run.errors[party])


@pytest.mark.parametrize("scheme", ["flashe", "plain"])
def test_nan_stops_its_client_by_tensor_name_and_poisons_nobody(scheme):
    def update(client, round_index):
        values = gaussian(client, round_index)
        values[-1] = np.nan if (client, round_index) == (1, 2) else 0
        return values

    run = federate(scheme=scheme, update=update, check=False)
    assert isinstance(run.errors[1], DataError)
    assert "host 10000 stopped: the update of b holds NaN" in str(run.errors[0])
    assert all((run.models[client].weights == run.after[0][1]).all() for client in range(3))


@pytest.mark.parametrize("kind", [RuntimeError, DataError])
def test_the_text_of_a_foreign_error_or_of_one_about_rows_stays_at_its_site(kind):
    def update(client, round_index):
        if client == 1:
            raise kind("patient 17 weighs 80 kg")
        return gaussian(client, round_index)

    run = federate(update=update, check=False)
    assert f"host 10000 stopped: {kind.__name__}" in str(run.errors[0])
    assert not any(b"patient" in data for _, _, data in run.network.log)


@pytest.mark.parametrize("form", ["{}", "{!r}"])
@pytest.mark.parametrize("kind", [ValueError, DataError])
def test_such_a_text_stays_at_its_site_even_if_an_error_of_ours_quotes_it(kind, form):
    def update(client, round_index):
        try:
            if client == 1:
                raise kind("the patient's\nname")
        except ValueError as error:
            raise ConfigError("loss_conf cannot be used: " + form.format(error)) from None
        return gaussian(client, round_index)

    run = federate(update=update, check=False)
    assert "patient" in str(run.errors[1])
    assert "host 10000 stopped: loss_conf cannot be used" in str(run.errors[0])
    assert not any(b"patient" in data for _, _, data in run.network.log)


def test_plain_and_two_clients_warn(caplog):
    with caplog.at_level(logging.WARNING):
        run = federate(2, scheme="plain")
    assert "encrypts nothing" in caplog.text
    assert "each can work out the other's update" in caplog.text
    upload = next(m for sender, _, data in run.network.log if sender == 0 and isinstance(m := decode(data), Piece))
    assert np.corrcoef(upload.ciphertext.body, run.sent[0][1])[0, 1] > 0.999


def test_a_setting_that_cannot_fit_in_memory_is_refused_with_an_estimate():
    run = federate(scheme="ckks", batch=False, preset="paper", tensors=[Tensor("w", (12_000_000,))], check=False)
    assert isinstance(run.errors[0], ConfigError)
    assert "TB" in str(run.errors[0])


def test_a_traceback_holds_no_key():
    def fail(sender, receiver, message):
        if isinstance(message, Keys):
            raise RuntimeError

    [error] = [error for error in federate(intercept=fail, check=False).errors.values() if type(error) is RuntimeError]
    frames = {frame.f_code.co_name: frame.f_locals for frame, _ in traceback.walk_tb(error.__traceback__)}
    assert frames["exchange_keys"] == {}
    assert frames["fail"]
