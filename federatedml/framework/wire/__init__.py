"""Messages, and the link that carries them between a client and the arbiter."""

from federatedml.framework.wire._channel import Channel, Lane
from federatedml.framework.wire._link import Link
from federatedml.framework.wire._messages import (
    MAX_MESSAGE_BYTES,
    Abort,
    Bye,
    Held,
    Hello,
    Keys,
    Message,
    Offer,
    Piece,
    Roster,
    Snapshot,
    Total,
    Weights,
    as_numbers,
    decode,
    encode,
    numbers_in,
)
