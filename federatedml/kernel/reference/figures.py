"""Long numbers: the digits of side sums, and the tag's arithmetic modulo a prime.

A number is `digits` digits of `bits` bits, the lowest first, each with a sign. A carry out of the last is lost.
"""

import operator

import numpy as np

from federatedml.kernel.reference.masks import Array, Masks, encrypt, sum_masks

PRIME = 2**61 - 1


def digit_sums(masks: Masks, bits: int, out: Array) -> None:
    """Each keystream gives a random digit for every coordinate. This is their sum, with nothing carried."""
    out[:], term = 0, np.empty(len(out), "<u4")
    for one, sign in masks.terms():
        sum_masks(one, term)
        out += sign * (term >> (32 - bits)).astype(np.int64)


def split_digits(
    values: Array, unit: float, limit: float, share: Array | None, bits: int, digits: int, out: Array
) -> bool:
    """Of so many units, rounded away from zero, plus the numbers in `share`. False unless all are within the limit."""
    if not (np.abs(values) < limit).all():
        return False
    whole = np.copysign(np.ceil(np.abs(values) / unit), values)
    from_place = np.floor(np.ldexp(whole[:, None], -bits * np.arange(digits + 1, dtype=np.int32)))
    own = (from_place[:, :-1] - from_place[:, 1:] * 2.0**bits).astype(np.int64).ravel()
    out[:] = _carried(own if share is None else own + share, bits, digits).ravel()
    return True


def join_digits(sums: Array, unit: float, bits: int, digits: int, out: Array) -> None:
    out[:] = 0
    for place in _carried(sums, bits, digits).T[::-1]:
        out[:] = out * 2.0**bits + place
    out *= unit


def tag_weights(key: Masks, bits: int, out: Array) -> None:
    sum_masks(key, out.reshape(-1).view("<u4"))
    out &= (1 << bits) - 1


def tag(values: Array, key: Masks, piece: int, senders: bytes) -> int:
    """An inner product with the keystream's 64-bit numbers, and a pad for each sender.

    That is the block whose counter has the piece in its high half, and the client in its low.
    """
    sum_masks(key, words := np.empty(2 * values.size, "<u4"))
    clients = np.flatnonzero(np.unpackbits(np.frombuffer(senders, np.uint8), bitorder="little"))
    encrypt(key, blocks := np.stack([clients, np.full_like(clients, piece)], axis=1).astype("<u8").ravel())
    pads: int = sum(blocks[::2].tolist()) + (sum(blocks[1::2].tolist()) << 64)
    product: int = sum(map(operator.mul, values.ravel().tolist(), words.view("<u8").tolist()))
    return (product + pads) % PRIME


def _carried(sums: Array, bits: int, digits: int) -> Array:
    """A row for each number, in the only digits that it has."""
    rows, half = sums.astype(np.int64).reshape(-1, digits), 1 << (bits - 1)
    rows += half
    for place in range(1, digits):
        rows[:, place] += rows[:, place - 1] >> bits
    return np.asarray((rows & (2 * half - 1)) - half)
