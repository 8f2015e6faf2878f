"""Everything that reaches the arbiter in a real run, recorded below our own channel."""

import base64
import json
import os
import signal
import struct
import time
from functools import reduce

import numpy as np
import pytest
import torch

from federatedml.framework.arbiter import add
from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Contribution, Hello, Piece, Ready, decode
from federatedml.framework.wire._frames import Frame
from federatedml.nn import SecureFedAVGClient
from federatedml.secureprotol.span import Stream
from tests.framework.client.test_tampering import values_of
from tests.framework.memory import step_of
from tests.nn.real import keys_of, rows, run, serve, small_model, trainer

SAMPLES = [2381, 1777, 3259]


def spellings(secret):
    """A secret as raw bytes, hex, Base64 at each alignment, and as Python prints it."""
    in_base64 = [
        encode(b"\0" * pad + secret)[4:-4]
        for pad in range(3)
        for encode in (base64.b64encode, base64.urlsafe_b64encode)
    ]
    as_text = [secret.hex(), secret.hex().upper(), repr(secret)[2:-1], str(list(secret))[1:-1]]
    as_number = [str(int.from_bytes(secret, order)) for order in ("little", "big")]
    return [secret, *in_base64, *(text.encode() for text in as_text + as_number)]


def flat(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()]).numpy()


def record(logs, aggregator):
    def client(ctx, number, emit):
        seen = {"updates": [], "models": [], "losses": []}

        class Watched(SecureFedAVGClient):
            def on_train_begin(self, *args, **kwargs):
                seen["models"].append(flat(self.model))

            def on_federation(self, ctx, aggregator, *args, **kwargs):
                seen["updates"].append(flat(self.model) - seen["models"][-1])
                seen["losses"].append(float(torch.stack(aggregator._losses).mean()))
                super().on_federation(ctx, aggregator, *args, **kwargs)
                seen["models"].append(flat(self.model))
                seen["losses"].append(aggregator.last_round.loss)

        model = torch.nn.Sequential(torch.nn.Linear(8, 2000), torch.nn.Tanh(), torch.nn.Linear(2000, 2))
        training = {"per_device_train_batch_size": 256, "num_train_epochs": 4}
        made = trainer(ctx, model, rows(number, count=SAMPLES[number]), training, {"aggregator": aggregator}, Watched)
        made.train()
        return {**seen, "keys": keys_of(made)}

    def arbiter(ctx):
        received, pull = [], ctx.federation._pull_bytes

        def recording(name, tag, parties):
            frames = pull(name, tag, parties)
            if parties[0][0] != "arbiter":
                received.append((int(parties[0][1]) - 9999, bytes(Frame.from_bytes(frames[0]).data)))
            return frames

        ctx.federation._pull_bytes = recording
        serve(ctx)
        return received, json.dumps(ctx._metrics_handler.get_metrics())

    def arbiter_with_metrics(ctx):
        assert ctx.metrics  # makes the handler that sub-contexts share
        return arbiter(ctx)

    return run(logs, client, 3, arbiter_with_metrics)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {aggregator: record(tmp_path_factory.mktemp(aggregator), aggregator) for aggregator in ("flashe", "plain")}


def uploads(results, kind, stream, round_index):
    messages = [(client, decode(data)) for client, data in results[ARBITER][0]]
    due = {(kind, stream, round_index)}
    return {
        client: m for client, m in messages
        if isinstance(m, kind) and (kind, m.ciphertext.header.stream, m.ciphertext.round_index) in due
    }  # fmt: skip


def correlations(results, read):
    """Of each upload with its update, of their sum with the mean, and of two uploads' difference with theirs."""
    for index in range(4):
        pieces = uploads(results, Piece, Stream.UPDATE, index + 1)
        seen = {client: read(piece) for client, piece in pieces.items()}
        updates = [results[client]["updates"][index] for client in range(3)]
        total = reduce(add, pieces.values())
        pairs = [(seen[client], updates[client]) for client in range(3)]
        pairs.append((read(total), np.average(updates, axis=0, weights=SAMPLES)))
        pairs.append((seen[0] - seen[1], SAMPLES[0] * updates[0] - SAMPLES[1] * updates[1]))
        yield from (abs(np.corrcoef(*pair)[0, 1]) for pair in pairs)


def test_neither_an_upload_nor_their_sum_correlates_with_the_plaintext(runs):
    assert max(correlations(runs["flashe"], values_of)) < 0.04  # six deviations of chance
    assert min(correlations(runs["plain"], lambda piece: piece.ciphertext.body)) > 0.99


def test_no_key_weight_or_loss_is_in_the_arbiters_traffic(runs):
    results = runs["flashe"]
    traffic = b"".join(data for _, data in results[ARBITER][0])
    assert len(traffic) > 3 * 4 * 22_002 * 2.25
    for client in range(3):
        seen = results[client]
        secrets = [spelling for key in seen["keys"] for spelling in spellings(key)]
        for vector in seen["models"] + seen["updates"]:
            secrets += [vector[at : at + 4].astype(kind).tobytes() for at in (0, 9000, 21_990) for kind in "fd"]
        secrets += [
            spelling for loss in seen["losses"] for spelling in (struct.pack("<d", loss), f"{loss:.6f}".encode())
        ]
        assert not [secret for secret in secrets if secret in traffic]
    assert "loss" not in results[ARBITER][1]
    assert "bytes_in" in results[ARBITER][1]


def test_no_sample_count_or_step_count_is_in_the_arbiters_traffic(runs):
    def shows_count(results, client):
        digits = [
            uploads(results, Contribution, *step)[client].ciphertext.body
            for step in ((Stream.SAMPLES, 0), (Stream.RANGES, 1))
        ]
        return [np.count_nonzero(body) < len(body) / 2 for body in digits]

    received = runs["flashe"][ARBITER][0]
    assert len({m.terms for _, data in received if isinstance(m := decode(data), Hello)}) == 1
    for client, count in enumerate(SAMPLES):
        sent = [data for sender, data in received if sender == client]
        assert not any(struct.pack(form, count) in data for data in sent for form in ("<q", ">q", "<d"))
        assert shows_count(runs["flashe"], client) == [False, False]
        assert shows_count(runs["plain"], client)[0]


def test_real_updates_are_averaged_within_a_thousandth_from_the_first_round(runs):
    results = runs["flashe"]
    for index, step in enumerate(np.diff(np.array(results[0]["models"], float), axis=0)):
        mean = np.average([results[client]["updates"][index].astype(float) for client in range(3)], 0, SAMPLES)
        assert np.linalg.norm(step - mean) < 1e-3 * np.linalg.norm(mean)


@pytest.mark.extras
def test_pairwise_masks_outlast_a_client_killed_in_mid_upload_and_one_that_comes_back(tmp_path):
    rounds, paused = 14, []

    def client(ctx, number, emit):
        seen, models = {}, {}

        class Troubled(SecureFedAVGClient):
            def _route(self, channel):
                def send(peer, lane, data, real=channel.send):
                    step = step_of(decode(data))
                    if (number, step) == (1, (Contribution, Stream.LOSS, 2)):
                        time.sleep(1)  # so as not to die with the engine's lock
                        os.kill(os.getpid(), signal.SIGKILL)
                    if (number, step) == (0, (Ready, None, 4)):
                        emit(("pausing", os.getpid()))
                        os.kill(os.getpid(), signal.SIGSTOP)
                    real(peer, lane, data)

                channel.send = send
                return channel

            def on_federation(self, ctx, aggregator, *args, **kwargs):
                time.sleep(0.2)
                models[aggregator.round + 1] = flat(self.model)
                super().on_federation(ctx, aggregator, *args, **kwargs)
                seen[aggregator.round] = aggregator.last_round.participants, flat(self.model)
                emit(("closed", aggregator.round))

        args = {"min_clients": 5, "pairwise": True, "round_timeout": 12}
        made = trainer(ctx, small_model(), rows(number), {"num_train_epochs": rounds}, kind=Troubled, **args)
        made.train()
        return seen, models

    def on_event(party, event):
        if event[0] == "pausing":
            paused.append(event[1])
        elif (party, event) == (2, ("closed", 7)):
            os.kill(paused[0], signal.SIGCONT)

    results = run(tmp_path, client, 7, on_event=on_event, expendable=1)
    seen, others = results[2][0], (2, 3, 4, 5, 6)
    assert [seen[index][0] for index in (1, 2, 3, 4, rounds)] == [
        tuple(range(7)),
        (),
        (0, *others),
        others,
        (0, *others),
    ]
    assert len({results[client][0][rounds][1].tobytes() for client in (0, *others)}) == 1
    for index in range(3, rounds + 1):
        present, model = seen[index]
        mean = np.average([results[j][1][index] for j in present], 0, [len(rows(j)) for j in present])
        np.testing.assert_allclose(model, mean, atol=1e-5)
