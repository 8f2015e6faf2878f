import numpy as np
import pytest

from federatedml.buffers import joined, roomy


def filled(size):
    body = roomy(size)
    body[:] = np.arange(size) % 251
    return body


def test_only_the_first_message_shares_the_body_and_no_later_one_alters_it():
    body = filled(100_000)
    first, second = joined([b"ab", b"c", body.data, b"z"]), joined([b"other", body.data, b"ending"])
    assert (bytes(first), second) == (b"abc" + body.tobytes() + b"z", b"other" + body.tobytes() + b"ending")
    assert np.shares_memory(np.frombuffer(first, np.uint8), body)


@pytest.mark.parametrize(
    "parts_of",
    [
        lambda body: [b"a" * 257, body.data],
        lambda body: [body.data, b"z" * 257],
        lambda body: [b"a", body[1:].data, b"z"],
        lambda body: [b"a", body.data[:-1], b"z"],
        lambda body: [b"a", body.data, body.data],
        lambda body: [b"a", body.copy().data],
    ],
)
def test_what_does_not_fit_the_margins_is_copied(parts_of):
    body = filled(100_000)
    assert bytes(joined(parts_of(body))) == b"".join(parts_of(filled(100_000)))
    assert (body == filled(100_000)).all()
