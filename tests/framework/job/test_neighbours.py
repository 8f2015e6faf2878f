"""Pairwise masks with a few neighbours hide as much as with everyone, from as many colluders as the job names."""

import itertools

import numpy as np
import pytest

from federatedml.encoding import Tensor
from federatedml.framework.job import Parties, Party, Settings, neighbours_of, review
from federatedml.secureprotol.prf import Secret
from federatedml.secureprotol.seeded_masks import SeededMasks
from federatedml.secureprotol.span import Stream
from tests.framework.arbiter.test_dropouts import STEPS, dies
from tests.framework.client.coalition import Coalition, _span_of
from tests.framework.memory import federate, gaussian, parties


def neighbours_in(clients, **args):
    return review(Settings.parse("flashe", args), parties(clients)).neighbours


def is_connected(honest, edges):
    reached = frontier = {min(honest)}
    while frontier := set().union(*map(edges.get, frontier)) & honest - reached:
        reached = reached | frontier
    return reached == honest


@pytest.mark.parametrize(("clients", "colluders"), [(16, 1), (16, 9), (17, 10), (17, 11), (18, 12)])
def test_no_coalition_of_colluders_cuts_the_honest_participants_apart(clients, colluders):
    count, rng = neighbours_in(clients, colluders=colluders), np.random.default_rng(clients)
    for absent in range(4):
        roll = sorted(rng.permutation(clients)[absent:].tolist())
        edges = {client: set(neighbours_of(client, roll, count)) for client in roll}
        assert all(client in edges[other] for client in roll for other in edges[client])  # or masks would not cancel
        assert all(is_connected(set(roll) - set(some), edges) for some in itertools.combinations(roll, colluders))
    edges = {client: set(neighbours_of(client, range(clients), count)) for client in range(clients)}
    assert not is_connected(set(range(clients)) - edges[0], edges)  # the bound is tight


def test_up_to_eleven_clients_that_is_every_pair_and_beyond_them_it_grows_no_more():
    counts = [len(neighbours_of(1, range(clients), neighbours_in(clients))) for clients in (2, 3, 11, 12, 100)]
    assert counts == [1, 2, 10, 10, 10]


def test_a_site_with_two_roles_counts_as_two_colluders():
    clients = Party("guest", "0"), *(Party("host", str(party_id)) for party_id in range(20))
    assert (
        review(Settings.parse("flashe", {"colluders": 9}), Parties("", clients, Party("arbiter", "a"))).neighbours == 12
    )


@pytest.mark.parametrize(("args", "dead"), [({}, set()), ({"min_clients": 12, "pairwise": True}, {3, 13})])
def test_in_a_larger_job_the_masks_cancel_and_an_upload_opens_only_to_all_its_neighbours(args, dead, monkeypatch):
    mishap = dies(dead, STEPS[0], 1)
    coalition = Coalition(monkeypatch, lambda _, *sent: mishap(*sent))
    small = {"tensors": [Tensor("w", (256,))], "update": lambda *which: gaussian(*which, 256)}
    run = federate(15, 1, intercept=coalition, check=False, **small, **args)
    assert set(run.errors) == dead
    assert run.error(1) < 1e-3

    [sent] = [one for one in coalition.uploads[1] if one.client == 0]
    cipher, around = (
        sent.summation._cipher,
        [1, 2, 4, 5, 6, 9, 10, 11, 12, 14] if dead else [*range(1, 6), *range(10, 15)],
    )

    def opens_to(colluders):
        known = SeededMasks((), [coalition.keyrings[one]._pairs[0] for one in colluders], cipher._pairs.transcript)
        own = SeededMasks((), [Secret(cipher.seed)] if cipher.seed else ())
        sealed, _ = own.on(*known.on(sent.ciphertext, 0))
        assert sealed.header.stream == Stream.UPDATE
        return np.array_equal(coalition.keyrings[1].scheme.open(sealed, _span_of(sealed)), sent.plaintext)

    assert opens_to(around)
    assert not any(map(opens_to, itertools.combinations(around, 9)))
