"""Messages, and the link that carries them between a client and the arbiter."""

from federatedml.framework.wire._channel import Channel, Engine, FaultError, Lane
from federatedml.framework.wire._frames import Pace
from federatedml.framework.wire._link import Link
from federatedml.framework.wire._messages import (
    Blobs,
    Bye,
    Call,
    Contribution,
    Done,
    End,
    Endorsement,
    Endorsements,
    GiveUp,
    Held,
    Hello,
    Keys,
    Message,
    Participants,
    Piece,
    Ready,
    Roster,
    Seed,
    Snapshot,
    Total,
    Unmask,
    Weights,
    Wish,
    as_numbers,
    decode,
    encode,
    numbers_in,
)
from federatedml.framework.wire._reliable import ReliableChannel
