"""Runs the paper's evaluation. Each experiment is saved as it ends, so that a second run resumes."""

import json
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

from federatedml.bench.paper._ciphers import cipher_costs, dropout_costs
from federatedml.bench.paper._figures import HE_TABLE, MODELS, SCHEMES
from federatedml.bench.paper._report import CURVE_ROWS, write_report
from federatedml.bench.paper.cost import Assumptions
from federatedml.bench.suite import race
from federatedml.bench.timing import machine, spread
from federatedml.bench.workbench import Workbench
from federatedml.deploy.simulator import Simulation, Simulator
from federatedml.errors import ConfigError
from federatedml.reports import PHASES, curve
from federatedml.threads import cores
from federatedml.workloads.examples import Split, example

Result = dict[str, Any]

_VERSION = 1
_LINK = 40e6
_PAPERS_PROTOCOL = {"pairwise": False}
_SPARSE = {"top_percent": 10}


@dataclass(frozen=True)
class Scope:
    """The subsets that a study uses."""

    clients: int
    rows: Mapping[str, int]  # for each client, in timed rounds
    timed_rounds: int  # after one to warm up
    measured: tuple[str, ...]  # the schemes that run whole; the others are extrapolated
    curve_clients: int
    curve_rows: Mapping[str, int]
    curve_rounds: int
    test_rows: Mapping[str, int]
    batched_sample: int
    unbatched_sample: int
    dropout_values: int
    dropout_draws: int


_FULL = Scope(
    clients=10,
    rows={"resnet20": 128, "gru": 128, "cnn": 1024},
    timed_rounds=5,
    measured=("plain", "flashe", "fv", "ckks"),
    curve_clients=2,
    curve_rows={"resnet20": 512, "gru": 256, "cnn": 4096},
    curve_rounds=16,
    test_rows={"resnet20": 2000, "gru": 1000, "cnn": 10_000},
    batched_sample=2**18,
    unbatched_sample=256,
    dropout_values=1_206_590,
    dropout_draws=12,
)
_FEW = dict.fromkeys(MODELS, 16)
_QUICK = Scope(2, _FEW, 1, ("plain", "flashe"), 2, _FEW, 2, _FEW, 2**14, 16, 2**16, 10)


class Study:
    def __init__(self, out: Path, quick: bool, folders: Mapping[str, Path | None], say: Callable[[str], None]) -> None:
        self._out, self._folders, self._say = out, folders, say
        self._scope = _QUICK if quick else _FULL
        self._models = [name for name in MODELS if name != "gru" or folders[name]]
        self._setup = {
            "version": _VERSION,
            "quick": quick,
            "scope": asdict(self._scope),
            "link": _LINK,
            "machine": machine(),
        }

    def run(self, assumptions: Assumptions) -> Path:
        scope, models = self._scope, self._models
        # Reading the data first turns a wrong path into an error now, and not in half an hour.
        data = {name: example(name, self._folders[name], Split(2)).data for name in models}
        if "gru" not in models:
            self._say("The GRU is left out, as there is no --shakespeare folder.")
        self._claim_folder(data)
        results: Result = {**self._setup, "data": data, "assumptions": asdict(assumptions)}
        results["he"] = {
            str(length): self._saved(f"he-{length}", partial(self._he_table, length)) for length in HE_TABLE
        }
        results["rounds"] = {name: self._rounds(name, "dense", {}, SCHEMES) for name in models}
        results["sparse"] = {name: self._rounds(name, "sparse", _SPARSE, SCHEMES[:3]) for name in models}
        results["curves"] = {name: self._curves(name) for name in models}
        results["dropout"] = {
            str(clients): self._saved(
                f"dropout-{clients}", partial(dropout_costs, clients, scope.dropout_values, scope.dropout_draws)
            )
            for clients in (20, 40, 80)
        }
        results["precompute"] = {
            name: self._saved(f"precompute-{name}", partial(_precomputation, name)) for name in models
        }
        _write_json(self._out / "results.json", results)
        write_report(results, assumptions, self._out / "report.html")
        return self._out / "report.html"

    def _claim_folder(self, data: Mapping[str, str]) -> None:
        path, mine = self._out / "raw/study.json", json.loads(json.dumps({**self._setup, "data": data}))
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and json.loads(path.read_text()) != mine:
            raise ConfigError(f"{self._out} holds a study with other data, subsets or hardware: choose another --out")
        _write_json(path, mine)

    def _saved(self, name: str, experiment: Callable[[], Result]) -> Result:
        path = self._out / "raw" / f"{name}.json"
        if not path.exists():
            started = time.monotonic()
            _write_json(path, experiment())
            self._say(f"{name}: {time.monotonic() - started:.0f} s")
        result: Result = json.loads(path.read_text())
        return result

    def _he_table(self, length: int) -> Result:
        table = {}
        for method in HE_TABLE[length]:
            scheme, _, unbatched = method.partition(", ")
            sample = self._scope.unbatched_sample if unbatched else self._scope.batched_sample
            table[method] = cipher_costs(
                scheme, {"batch": False} if unbatched else {}, length, length if scheme == "flashe" else sample
            )
        return table

    def _rounds(self, model: str, kind: str, args: Result, schemes: tuple[str, ...]) -> Result:
        rows: Result = {}
        for scheme in schemes:
            if scheme in self._scope.measured:
                experiment = partial(self._time_rounds, model, scheme, args)
            else:
                experiment = partial(self._extrapolate, model, scheme, rows["plain"], bool(args))
            rows[scheme] = self._saved(f"{kind}-{model}-{scheme}", experiment)
        return rows

    def _time_rounds(self, model: str, scheme: str, args: Result) -> Result:
        scope = self._scope
        count = scope.timed_rounds if scheme in SCHEMES[:2] and not args else 1
        split = Split(scope.clients, scope.rows[model], test_samples=1)
        report = self._simulate(
            model, split, scheme=scheme, args=args, rounds=count + 1, bandwidth=_LINK, rows_scored=0
        )
        rounds = report["rounds"][1:]
        means = {key: mean(row[key] for row in rounds) for key in (*PHASES.values(), "bytes_up", "bytes_down")}
        return {
            **means,
            "seconds": spread([sum(row[key] for key in PHASES.values()) for row in rounds]),
            "how": "measured",
        }

    def _extrapolate(self, model: str, scheme: str, plain: Result, sparse: bool) -> Result:
        """The plain round, with this scheme's processor time and bytes in place of its own."""
        scope, values = self._scope, MODELS[model].parameters
        sample = scope.unbatched_sample if sparse else min(scope.batched_sample, 2**16)
        costs = cipher_costs(scheme, {"batch": not sparse}, values, sample, time.process_time)
        # The share of values that travel each way. In a sparse round, positions are about a tenth of plain's bytes.
        up, down = (0.1, min(1.0, 0.9 * plain["bytes_down"] / (4 * values))) if sparse else (1.0, 1.0)
        sharing = max(1.0, scope.clients / cores())
        row = {"bytes_up": up * costs["bytes"], "bytes_down": down * costs["bytes"], "train_s": plain["train_s"]}
        more_bytes = row["bytes_up"] + row["bytes_down"] - plain["bytes_up"] - plain["bytes_down"]
        row.update(encrypt_s=up * costs["encrypt"] * sharing, decrypt_s=down * costs["decrypt"] * sharing)
        row["wait_s"] = plain["wait_s"] + 8 * more_bytes / _LINK + up * costs["add"] * scope.clients / 10
        return {**row, "seconds": spread([sum(row[key] for key in PHASES.values())]), "how": costs["how"]}

    def _curves(self, model: str) -> Result:
        scope = self._scope
        split = Split(scope.curve_clients, scope.curve_rows[model], scope.test_rows[model])

        def train(scheme: str, args: Result) -> Result:
            report = self._simulate(
                model, split, scheme=scheme, args=args, rounds=scope.curve_rounds, rows_scored=CURVE_ROWS
            )
            return {"accuracy": report["accuracy"], "curve": curve(report["rounds"], "accuracy")}

        variants = {
            "full precision": ("plain", {}),
            "16 bits": ("flashe", {}),
            "16 bits, top 10%": ("flashe", {**_SPARSE, "warmup": True, "warmup_rounds": 1}),
        }
        return {
            name: self._saved(f"curve-{model}-{index}", partial(train, *variants[name]))
            for index, name in enumerate(variants)
        }

    def _simulate(self, model: str, split: Split, args: Result, **choices: Any) -> Result:
        choices["args"] = {**args, **_PAPERS_PROTOCOL}
        with tempfile.TemporaryDirectory(dir=self._out) as out:
            return Simulator(Simulation(example(model, self._folders[model], split), Path(out), **choices)).run()


def _precomputation(model: str) -> Result:
    size = MODELS[model].parameters
    args = {name: {"precompute": name == "on", **_PAPERS_PROTOCOL} for name in ("on", "off")}
    return race({name: Workbench("flashe", args[name], size, 10) for name in args}, 15, size)


def _write_json(path: Path, value: Any) -> None:
    """Whole or not at all, so that an interruption leaves nothing half-written."""
    partly = path.with_suffix(".part")
    partly.write_text(json.dumps(value, indent=1) + "\n")
    partly.replace(path)
