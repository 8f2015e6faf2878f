"""The parts of `flashe bench`. Each returns its figures, and a table of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from federatedml.bench._federated import A_CALL, Contender, measure_frozen, measure_memory, time_steps
from federatedml.bench._link import link_share
from federatedml.bench._peers import flower, stock_fate
from federatedml.bench._predict import COLUMNS, time_predict
from federatedml.bench._privacy import STEPS, TRAININGS, compare_noise
from federatedml.bench._private_step import CASES, time_private_step
from federatedml.bench._round_trips import ROUND_TRIP, count_round_trips
from federatedml.bench.formats import compare_formats, table_of
from federatedml.bench.timing import aes_floor, seconds_text, spread, spread_text
from federatedml.bench.workbench import CipherAlone, OnAesNi, Workbench
from federatedml.checks import size_text
from federatedml.encoding import modulus_bits
from federatedml.errors import ConfigError
from federatedml.framework.job import Settings, new_scheme
from federatedml.kernel import aes_path
from federatedml.reports import Table
from federatedml.secureprotol.schemes import SCHEMES

Section = dict[str, Any]

_PAPERS = {"pairwise": False}
_NOT_PRECOMPUTED = {"precompute": False}
_FAST: dict[str, Contender] = {
    "flashe (the defaults: precomputed, verified)": ("flashe", {}),
    "flashe, precomputed, unverified": ("flashe", {**_PAPERS, "verify": False}),
    "flashe, not precomputed, verified": ("flashe", {**_PAPERS, "precompute": False}),
    "flashe, not precomputed, unverified": ("flashe", {**_PAPERS, "precompute": False, "verify": False}),
    "flashe, pairwise masks": ("flashe", _NOT_PRECOMPUTED),
    "plain": ("plain", {}),
}
_STEPS = ("encrypt", "side", "add", "decrypt")
_SLOW_SAMPLE = 2**17
_BASE_BYTES_EACH = 1780  # for each trained value; 2 GB at the default size
_SPREAD = "Times are medians, ± half the interquartile range."


@dataclass(frozen=True)
class Options:
    parameters: int
    clients: int
    repeats: int
    flower_python: Path | None = None


def race(benches: Mapping[str, Workbench | CipherAlone], repeats: int, parameters: int, scale: float = 1.0) -> Section:
    """The benches and the floor take turns, so that a change in the machine's speed hits all alike."""
    rounds: dict[str, list[dict[str, float]]] = {name: [] for name in benches}
    floors = []
    for _ in range(repeats + 1):
        for name, bench in benches.items():
            floors.append(aes_floor(parameters))
            rounds[name].append(bench.round())
    figures: Section = {"floor": spread(floors)}
    for name, (first, *rest) in rounds.items():
        figures[name] = {step: spread([one[step] for one in rest], scale) for step in _STEPS if step in first}
        figures[name]["bytes"] = first["bytes"] * scale
    return figures


def schemes(options: Options) -> tuple[Section, Table]:
    size, clients, few = options.parameters, options.clients, min(options.repeats, 7)
    benches: dict[str, Workbench | CipherAlone] = {name: Workbench(*_FAST[name], size, clients) for name in _FAST}
    benches["flashe, pairwise masks, ten times the clients"] = Workbench("flashe", _NOT_PRECOMPUTED, size, 10 * clients)
    if aes_path():
        benches["flashe, held to AES-NI"] = OnAesNi("flashe", {**_PAPERS, "precompute": False}, size, clients)
    figures = race({**benches, "FlasheEncrypt alone": CipherAlone(size, clients)}, options.repeats, size)
    floor, sample = figures.pop("floor"), min(size, _SLOW_SAMPLE)
    figures["FATE secure_aggregate"] = stock_fate(size, clients, few)
    notes = [f"The AES floor is {spread_text(floor)}. {_SPREAD}"]
    notes.append("The defaults have pairwise masks. The rows that do not name either have pairwise: false.")
    if options.flower_python:
        result = flower(options.flower_python, size, clients, few)
        figures[f"Flower {result['version']} SecAgg+"] = result
    else:
        notes.append("Flower was not timed: give --flower-python, or run `make bench`.")
    for scheme in _installed(notes):
        if scheme not in {name for name, _ in _FAST.values()}:
            measured = race({scheme: Workbench(scheme, {}, sample, clients, senders=2)}, 3, sample, size / sample)
            del measured[scheme]["side"]
            figures[f"{scheme} *" if sample < size else scheme] = measured[scheme]
    if sample < size:
        notes.append(f"* Extrapolated from {sample:,} values. Paillier uses all cores.")

    def cell(times: Section | None) -> str:
        return f"{spread_text(times)} ({_ratio(times['median'] / floor['median'])})" if times else ""

    rows = [
        [name, *(cell(row.get(step)) for step in _STEPS), f"{row['bytes'] / size:.3f}"] for name, row in figures.items()
    ]
    columns = [
        "Scheme",
        "Floats to wire (x floor)",
        "Of that, ranges and loss",
        "Adding an upload",
        "Wire to floats",
        "Bytes a parameter",
    ]
    return {"floor": floor, **figures}, Table(_title("One thread", options), columns, rows, " ".join(notes))


def federation(options: Options) -> tuple[Section, Table]:
    contenders: dict[str, Contender] = {
        "flashe": ("flashe", {}),
        "flashe, pairwise: false": ("flashe", _PAPERS),
        "plain": ("plain", {}),
        "FATE secure_aggregate": ("secure_aggregate", {}),
        "flashe, top 10%, not precomputed": ("flashe", {"top_percent": 10, "precompute": False}),
        "flashe, rank 4": ("flashe", {"rank": 4}),
        "flashe, rank 7, 8 bits": ("flashe", {"rank": 7, "bits": 8}),
    }
    figures = time_steps(contenders, options.parameters, options.clients, min(options.repeats, 11))
    floor = figures.pop("floor")
    rows = [
        [
            name,
            spread_text(row["step"]),
            _ratio(row["step"]["median"] / figures["flashe"]["step"]["median"]),
            f"{spread_text(row['client_cpu'])} ({_ratio(row['client_cpu']['median'] / floor['median'])})",
        ]
        for name, row in figures.items()
    ]
    columns = ["Aggregator", "Whole step", "x flashe", "A client's own work (x floor)"]
    note = "All parties share this machine. Own work is the processor time of a client's main thread."
    return {"floor": floor, **figures}, Table(_title("On real FATE", options), columns, rows, note)


def sums(options: Options) -> tuple[Section, Table]:
    """The two quick sums differ by less than their spread, so they take many turns, apart from the two slow ones."""
    quick: dict[str, Contender] = {"A trainer's step": ("flashe", {}), "A call with bits=16": (A_CALL, {"bits": 16})}
    slow: dict[str, Contender] = {"An exact call": (A_CALL, {}), "FATE secure_aggregate": ("secure_aggregate", {})}
    figures = time_steps(quick, options.parameters, options.clients, 3 * options.repeats)
    figures |= time_steps(slow, options.parameters, options.clients, min(options.repeats, 7))
    del figures["floor"]
    figures["FATE secure_aggregate"]["bytes"] = stock_fate(options.parameters, options.clients, 1)["bytes"]
    trainers = figures["A trainer's step"]["step"]["median"]
    rows = [
        [
            name,
            spread_text(row["step"]),
            _ratio(row["step"]["median"] / trainers),
            f"{row['bytes'] / options.parameters:.2f}",
        ]
        for name, row in figures.items()
    ]
    columns = ["Sum", "Whole step", "x trainer's", "Bytes a value that a client sends"]
    return figures, Table(_title("A program's sums on real FATE", options), columns, rows, _SPREAD)


def memory(options: Options) -> tuple[Section, Table]:
    notes = ["Peaks are resident memory, with torch and FATE. Extra is private memory taken beyond the model's own."]
    size = options.parameters
    runs = [(scheme, size, 2, 1) for scheme in _installed(notes)]
    runs += [
        ("flashe", size, options.clients, 2),
        ("flashe", size, 10 * options.clients, 2),
        ("flashe", 100 * size, 2, 2),
    ]
    figures = {
        f"{scheme}, {parameters:,} parameters, {clients} clients": measure_memory(
            (scheme, {}), parameters, clients, rounds
        )
        for scheme, parameters, clients, rounds in runs
    }
    sizes = ("client_peak", "client_extra", "arbiter_peak", "arbiter_extra")
    rows = [
        [name, *(size_text(row[key]) for key in sizes), seconds_text(row["setup_cpu"])] for name, row in figures.items()
    ]
    columns = ["Run", "Client peak", "Client extra", "Arbiter peak", "Arbiter extra", "Most processor time in set-up"]
    return figures, Table("Memory on real FATE", columns, rows, " ".join(notes))


def scaling(options: Options) -> tuple[Section, Table]:
    size, clients, args = options.parameters, options.clients, _NOT_PRECOMPUTED
    figures: Section = {}
    for factor, many, repeats in ((1, clients, options.repeats), (1, 10 * clients, options.repeats), (100, clients, 3)):
        row = race({"row": Workbench("flashe", args, factor * size, many)}, repeats, size)["row"]
        row["nanoseconds"] = 1e9 * (row["encrypt"]["median"] + row["decrypt"]["median"]) / (factor * size)
        figures[f"{factor * size:,} parameters, {many} clients"] = row
    first = next(iter(figures.values()))["nanoseconds"]
    rows = [
        [
            name,
            spread_text(row["encrypt"]),
            spread_text(row["decrypt"]),
            f"{row['nanoseconds']:.2f} ns",
            _ratio(row["nanoseconds"] / first),
        ]
        for name, row in figures.items()
    ]
    columns = ["Size", "Floats to wire", "Wire to floats", "Both, a parameter", "x first row"]
    return figures, Table("Scaling on one thread: verified, not precomputed, pairwise masks", columns, rows)


def link(options: Options) -> tuple[Section, Table]:
    size = 10 * options.parameters * modulus_bits(16, options.clients) // 8
    figures = {f"{trip} ms": link_share(size, 100e6, trip / 1000, min(options.repeats, 5)) for trip in (0, 100)}
    rows = [[name, f"{share['median']:.0%}"] for name, share in figures.items()]
    title = f"One upload of {10 * options.parameters:,} parameters over an emulated 100 Mbit/s link"
    return figures, Table(title, ["Round trip", "Share of the rate"], rows)


def round_trips(options: Options) -> tuple[Section, Table]:
    figures = count_round_trips(max(1, min(options.repeats // 6, 5)))
    title = f"Round trips that a round waits for, on an emulated link of {1000 * ROUND_TRIP:.0f} ms"
    return figures, Table(title, ["Round", "Round trips"], [[name, f"{trips:.1f}"] for name, trips in figures.items()])


def frozen(options: Options) -> tuple[Section, Table]:
    base = _BASE_BYTES_EACH * options.parameters
    figures = measure_frozen(options.parameters, base, options.repeats)
    ratio = _ratio(figures["base"]["median"] / figures["no base"]["median"])
    row = [*(size_text(figures[name]) for name in ("setup_bytes", "extra")), spread_text(figures["base"]), ratio]
    title = f"{options.parameters:,} trained values on a frozen base of {size_text(base)}, 2 clients"
    return figures, Table(title, ["A client's set-up traffic", "Its extra memory", "A round", "x no base"], [row])


def formats(options: Options) -> tuple[Section, Table]:
    figures = compare_formats(options.clients)
    return figures, table_of(figures)


def privacy(options: Options) -> tuple[Section, Table]:
    figures = compare_noise(options.clients)
    rows = [[TRAININGS[name], f"{accuracy:.4f}"] for name, accuracy in figures.items()]
    return figures, Table(f"Fashion-MNIST at epsilon 3, after {STEPS} steps", ["Training", "Accuracy"], rows)


def private_step(options: Options) -> tuple[Section, Table]:
    figures = {name: time_private_step(make(), options.repeats) for name, make in CASES.items()}
    rows = []
    for name, found in figures.items():
        seconds, peaks = found["seconds"], found["peak_bytes"]
        fastest = min((one for one in seconds if one.startswith("Opacus")), key=lambda one: seconds[one]["median"])
        times = [spread_text(seconds[one]) for one in ("ordinary", "ours", fastest)]
        ratios = seconds["ours"]["median"] / seconds[fastest]["median"], peaks["ours"] / peaks["ordinary"]
        rows.append([name, *times[:2], f"{times[2]} ({fastest.removeprefix('Opacus, ')})", *map(_ratio, ratios)])
    columns = ["Model", "Ordinary step", "Our private step", "Opacus's fastest", "x Opacus", "Peak memory, x ordinary"]
    return figures, Table("One step of DP-SGD on one thread", columns, rows, _SPREAD)


def predict(options: Options) -> tuple[Section, Table]:
    figures = time_predict(rows := min(options.parameters, 10**6), min(options.repeats, 5))
    floor = figures["pandas.read_csv"]["median"]
    lines = [[name, spread_text(one), _ratio(one["median"] / floor)] for name, one in figures.items()]
    return figures, Table(f"Scoring {rows:,} rows of {COLUMNS} columns", ["What", "Time", "x pandas"], lines, _SPREAD)


SECTIONS: dict[str, Callable[[Options], tuple[Section, Table]]] = {
    section.__name__.replace("_", "-"): section
    for section in (
        schemes, federation, sums, memory, scaling, link, round_trips, frozen, formats, privacy, private_step, predict
    )
}  # fmt: skip


def _installed(notes: list[str]) -> list[str]:
    found = []
    for scheme in SCHEMES:
        try:
            new_scheme(Settings.parse(scheme), 0, 2)
            found.append(scheme)
        except ConfigError as error:
            notes.append(f"{scheme} was left out ({error}).")
    return found


def _title(what: str, options: Options) -> str:
    return f"{what}: {options.parameters:,} parameters, {options.clients} clients"


def _ratio(value: float) -> str:
    return f"{value:.2f}" if value < 10 else f"{value:,.0f}"
