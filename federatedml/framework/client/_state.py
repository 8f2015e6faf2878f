"""All that a client carries from one round to the next."""

import hashlib
import json
import math
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from federatedml.encoding import Arrays, FormatState, is_same
from federatedml.errors import ConfigError, IntegrityError
from federatedml.framework.client._history import Stretch, with_round
from federatedml.framework.client._model import Model
from federatedml.framework.job import Plan
from federatedml.kernel import Array


@dataclass
class ClientState:
    """The global model, and all else that outlasts a round.

    Snapshots, checkpoints and the transcript all take it from here, so none can miss a part.
    """

    round: int
    weights: Array  # the last good global model
    buffers: dict[str, Array]
    format_state: FormatState
    senders: Array  # for each client, whether it was in the last sum
    frozen: bytes  # a digest of the tensors that training leaves alone
    given_up: int = 0  # rounds of this run
    is_over: bool = False  # the clients have agreed to stop
    stretches: Sequence[Stretch] = ()  # of this run

    @classmethod
    def of(cls, model: Model, plan: Plan, frozen: Mapping[str, bytes]) -> "ClientState":
        """`frozen` has the digests of the frozen tensors."""
        weights = np.empty(plan.coding.layout.size, plan.coding.layout.dtype)
        model.read(weights)
        everyone, digest = np.ones(plan.clients, bool), hashlib.sha256(b"".join(frozen.values())).digest()
        buffers, kept = model.read_buffers(), plan.coding.format.first_state()
        if plan.settings.needs_validation:
            kept |= FormatState({"best/standing": np.zeros(2)})  # its score, and its round
        if plan.settings.keeps_best:
            own = {
                "best/local": np.zeros(model.byte_size(model.names("local")), np.uint8),
                "best/round": np.zeros(1, int),
            }
            kept |= FormatState({"best/weights": np.zeros(len(weights), weights.dtype)}, own)
            buffers |= {f"best/{name}": array.copy() for name, array in buffers.items()}
        return cls(plan.rounds_done, weights, buffers, kept, everyone, digest)

    def put_into(self, model: Model) -> None:
        model.write(self.weights)
        model.write_buffers(self.buffers)

    def advance(self, mean: Array, buffers: Arrays, changes: FormatState, senders: Collection[int], me: int) -> None:
        """What a client held back is still owed only if the rest of its update was summed."""
        self.weights += mean
        self.buffers |= buffers
        self.format_state |= changes if me in senders else FormatState(changes.shared)
        self.senders = np.zeros(len(self.senders), bool)
        self.senders[list(senders)] = True
        self._count_round(senders)

    def give_up(self) -> None:
        self.given_up += 1
        self._count_round(())

    def shared(self) -> list[Array]:
        """What is alike at every client. First come the buffers' shapes, which training may change."""
        return [
            shapes_of(self.buffers),
            _sized_json(self.stretches),
            np.frombuffer(self.frozen, np.uint8),
            self.senders,
            np.array([self.given_up, self.is_over], "<i8"),
            *self.format_state.shared.values(),
            self.weights,
            *self.buffers.values(),
        ]

    def adopted(self, round_index: int, shared: Array) -> "ClientState":
        """The state that the bytes of another client's `shared` make with what we keep to ourselves."""
        end = 0

        def take_json() -> Any:
            size = take(np.zeros(1, "<u8")).item()
            return json.loads(take(np.zeros(0, np.uint8), [size]).tobytes())

        def take(like: Array, shape: Sequence[int] | None = None) -> Array:
            nonlocal end
            shape = like.shape if shape is None else list(map(operator.index, shape))
            start, end = end, end + math.prod(shape) * like.itemsize
            return shared[start:end].copy().view(like.dtype).reshape(shape)

        try:
            shapes = dict(zip(self.buffers, take_json(), strict=True))
            stretches = [Stretch(*stretch) for stretch in take_json()]
            if not all(client in range(len(self.senders)) for stretch in stretches for client in stretch.absent):
                raise ValueError
            if take(np.frombuffer(self.frozen, np.uint8)).tobytes() != self.frozen:
                raise ValueError
            senders, (given_up, is_over) = take(self.senders), take(np.zeros(2, "<i8")).tolist()
            kept = FormatState(
                {name: take(array) for name, array in self.format_state.shared.items()}, self.format_state.own
            )
            weights = take(self.weights)
            buffers = {name: take(array, shapes[name]) for name, array in self.buffers.items()}
        except (ValueError, TypeError, OverflowError, RecursionError):
            raise IntegrityError("the weights that the arbiter relayed do not fit the model") from None
        return ClientState(
            round_index, weights, buffers, kept, senders, self.frozen, given_up, bool(is_over), stretches
        )

    def stored(self, local: "ClientState | None") -> dict[str, Array]:
        """For a checkpoint, beside a model file that holds `local`. Just after a round, that is the global model."""
        arrays = _model_arrays(self)
        if local is not None:
            theirs = _model_arrays(local)
            arrays = {name: one for name, one in arrays.items() if "/best/" in name or not is_same(one, theirs[name])}
        return arrays | self._format_arrays()

    def restore(self, stored: Arrays) -> None:
        """The reverse. A format that the checkpoint's run did not have starts afresh."""
        if "frozen" in stored and stored["frozen"].tobytes() != self.frozen:
            raise ConfigError("the checkpoint leaves the frozen tensors out, and this model's are not the ones it had")
        for name, array in {"weights": self.weights, **self._format_arrays()}.items():
            if name in stored:
                if stored[name].shape != array.shape:
                    raise ConfigError("the checkpoint is of a model with other trained tensors")
                array[:] = stored[name]
        if "best/weights" in self.format_state.shared and "memory/best/weights" not in stored:
            self.format_state.shared["best/standing"][:] = 0  # that run kept no best model
        self.buffers = {name: stored.get(f"buffer/{name}", array) for name, array in self.buffers.items()}

    def _count_round(self, senders: Collection[int]) -> None:
        self.round += 1
        self.stretches = with_round(self.stretches, self.round, senders, len(self.senders))

    def _format_arrays(self) -> dict[str, Array]:
        return {
            f"memory/{name}": array for name, array in {**self.format_state.shared, **self.format_state.own}.items()
        }


def _model_arrays(state: ClientState) -> dict[str, Array]:
    return {"weights": state.weights, **{f"buffer/{name}": array for name, array in state.buffers.items()}}


def shapes_of(buffers: Arrays) -> Array:
    return _sized_json([array.shape for array in buffers.values()])


def _sized_json(document: object) -> Array:
    text = json.dumps(document).encode()
    return np.frombuffer(len(text).to_bytes(8, "little") + text, np.uint8)
