"""A program's own sums, on each client. Each call is a round: ranges, and then an upload."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from federatedml.encoding import LARGEST, Layout, Tensor, Update, fits_float32_code, key_from
from federatedml.errors import DataError, IntegrityError, TrainingDataError
from federatedml.framework.client._sums import quantizer
from federatedml.framework.client.door import Door, Origin, Sum, Values, Vector, open_door
from federatedml.framework.job import Plan, Settings, Site, Terms
from federatedml.framework.protocol import Phase
from federatedml.framework.wire import Call, Link
from federatedml.kernel import Array
from federatedml.secureprotol.span import MAX_ROUND

_MOST_CALLS = MAX_ROUND - 1
_SMALLEST_RANGE = 2.0**-72  # for each unit of weight; the quantizer's scales then fit in float32

_layout_of = functools.lru_cache(16)(Layout)


@dataclass(frozen=True)
class Request:
    """What a program wants summed, and under which names."""

    arrays: Sequence[Array]  # of float32, float64 or int64
    weight: float | None = None  # with one, the result is the weighted mean
    prefix: str = ""
    context: str = ""


class Caller:
    """A client's side of all the calls that a program makes among one set of clients.

    Calls with the same settings share a run and its keys. Every call takes in the transcript of the one before,
    in whichever run that was, so clients that were ever shown different totals share no later sum.
    """

    def __init__(self, link: Link, before: "Caller | None" = None) -> None:
        """After a failure a program can go on over a new link, from where the caller `before` had got to."""
        self._link, self._doors = link, dict[str, Door]()
        self.calls: int = before.calls if before else 0
        self.past: bytes = before.past if before else b""

    def sum(self, request: Request, settings: Settings, site: Site) -> list[Array]:
        own = _Summands(request, settings.calls == "quantized")
        terms = Terms(settings, _MOST_CALLS, own.tensors).to_json()
        call = Call(self.calls + 1, request.prefix, request.context, terms, request.weight is not None)
        self._link.send(call)
        door = self._door_for(Terms(settings, _MOST_CALLS, ()), site)
        door.begin_call(call, own.update.layout, self.past)
        results = own.add_up(door)
        door.end_call()
        self.calls, self.past = call.number, door.past
        return results

    def _door_for(self, terms: Terms, site: Site) -> Door:
        if (name := terms.to_json()) not in self._doors:
            # Longer than the arbiter's wait for this call, whose error names the silent party.
            self._link.timeout = 2 * max(terms.settings.setup_timeout, terms.settings.round_timeout * bool(self.calls))
            self._link.setting = "round_timeout" if self.calls else "setup_timeout"
            self._doors[name] = open_door(self._link, Plan(terms, self._link.parties), site, validate_every=0)
        return self._doors[name]


class _Summands:
    """A request's arrays, sorted by how they travel. Making one checks every value, and sends nothing."""

    def __init__(self, request: Request, quantizes: bool) -> None:
        arrays, self._is_mean = dict(enumerate(request.arrays)), request.weight is not None
        self._weight = 1.0 if request.weight is None else request.weight
        floats = {index: array for index, array in arrays.items() if array.dtype.kind == "f"}
        self._quantized = floats if quantizes else {}
        self.tensors = tuple(
            Tensor(f"array {index}", one.shape, one.dtype.name, "parameter" if index in self._quantized else "buffer")
            for index, one in arrays.items()
        )
        layout = _layout_of(self.tensors)
        self.update = Update(layout, _joined(self._quantized, layout.dtype))
        if layout.size and self.update.measure(is_final=True).max() * self._weight >= LARGEST:
            raise TrainingDataError(f"with bits, a value times its weight must be below {LARGEST:.0e}: leave bits out")
        self._integers = {} if self._is_mean else {index: arrays[index] for index in arrays if index not in floats}
        rest = [index for index in arrays if index not in self._quantized and index not in self._integers]
        self._floats = {index: _weighted(index, arrays[index], self._weight) for index in rest}

    def add_up(self, door: Door) -> list[Array]:
        own_extremes = np.array([not fits_float32_code(one) for one in self._floats.values()], np.float64)
        ranges = self.update.measure() * self._weight if len(self.update.values) else np.zeros(0)
        statistics = {"weight": self._weight, "ranges": ranges, "extremes": own_extremes}
        agreed = door.sum(Phase.RANGES, Values(Origin.ROWS, statistics))
        divisor = agreed.totals["weight"].item() if self._is_mean else 1.0
        if divisor < self._weight or (agreed.totals["extremes"] < own_extremes).any():
            raise IntegrityError("a sum of weights or of counts is less than this client's own")
        if not divisor:
            raise TrainingDataError("every client's weight is 0, so there is no mean")

        is_extreme = dict(zip(self._floats, agreed.totals["extremes"] > 0, strict=True))
        usual = {index: one for index, one in self._floats.items() if not is_extreme[index]}
        extreme = {index: one for index, one in self._floats.items() if is_extreme[index]}
        exact, integers, doubles = _joined(usual), _joined(self._integers, np.dtype(np.int64)), _joined(extreme)
        door.plan.coding.of_call(self.update.layout).require_room(2, [len(exact), len(integers), len(doubles)])
        total = door.sum(
            Phase.UPLOAD,
            exact=Values(Origin.ROWS, exact),
            integers=Values(Origin.ROWS, integers),
            doubles=Values(Origin.ROWS, doubles),
            vector=self._vector(door, agreed, divisor) if len(ranges) else None,
        )

        results = _split(self.update.values, self._quantized) | _split(total.integers, self._integers)
        with np.errstate(over="ignore"):
            results |= _split(total.exact / divisor, usual) | _split(total.doubles / divisor, extreme)
            return [self._finished(index, results[index]) for index in range(len(self.tensors))]

    def _vector(self, door: Door, agreed: Sum, divisor: float) -> Values[Vector]:
        update, ranges = self.update, agreed.totals["ranges"]
        ranges = np.where(ranges > 0, np.maximum(ranges, _SMALLEST_RANGE * divisor), ranges)
        key = key_from(update.values, update.measure(), f"dither {door.round} {door.client}")
        return Values(Origin.ROWS, Vector(update, quantizer(door, update, ranges, self._weight, key), divisor, agreed))

    def _finished(self, index: int, total: Array) -> Array:
        dtype = self.tensors[index].dtype
        result = total.astype("float64" if self._is_mean and dtype == "int64" else dtype, copy=False)
        if index in self._floats and not np.isfinite(result).all():
            raise DataError(f"the sum of array {index} is too large for {result.dtype}")
        return result


def _weighted(index: int, array: Array, weight: float) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        weighted = np.multiply(array, weight, dtype=np.float64)
    if not np.isfinite(weighted).all():
        fault = "values too large for its weight" if np.isfinite(array).all() else "NaN or infinity"
        raise TrainingDataError(f"array {index} holds {fault}, and none of this call was sent")
    return np.asarray(weighted)


def _joined(arrays: dict[int, Array], dtype: np.dtype[np.generic] | None = None) -> Array:
    return np.concatenate([np.zeros(0, dtype), *map(np.ravel, arrays.values())], dtype=dtype)


def _split(flat: Array, like: dict[int, Array]) -> dict[int, Array]:
    parts = np.split(flat, np.cumsum([one.size for one in like.values()], dtype=int))
    return {index: part.reshape(one.shape) for (index, one), part in zip(like.items(), parts, strict=False)}
