"""One process for each party, on a real FATE federation, and none left behind."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NoReturn

import torch
from fate.arch import Context
from fate.arch.context import create_context

from federatedml.errors import FlasheError, PeerError
from federatedml.framework.job import ARBITER, Parties, Party

Emit = Callable[[Any], None]
Main = Callable[[Context, int, Emit], Any]

_LAST_WORDS = 2.0  # seconds in which the others may say why they failed too
_AFTER_ARBITER = 120.0  # seconds in which clients must finish once the arbiter has


def local_parties(clients: int) -> Parties:
    listed = tuple(Party("host" if number else "guest", str(9999 + number)) for number in range(clients))
    return Parties(f"flashe_{os.urandom(6).hex()}", listed, Party("arbiter", "9998"))


@dataclass(frozen=True)
class _Ending:
    result: Any = None
    error: str | None = None
    blames_another: bool = False


@dataclass(frozen=True)
class Federation:
    parties: Parties
    logs: Path
    silence: float = 3600  # seconds without news from any party
    expendable: int = 0  # how many clients may fail without failing the run
    engine: Callable[[int], Mapping[str, Any]] | None = None  # each party's arguments of FATE's create_context

    def run(self, main: Main, on_event: Callable[[int, Any], None] = lambda party, event: None) -> dict[int, Any]:
        """Call `main` in every party, and return the results of those that finished.

        The parties are forked, so FATE is imported once and they share our data.
        """
        fork = multiprocessing.get_context("fork")
        processes: dict[int, Any] = {}
        pipes: dict[int, Connection] = {}
        self.logs.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="flashe-", ignore_cleanup_errors=True) as tables, _stop_on_sigterm():
            gc.freeze()  # a party that collected our garbage would wait for threads that it does not have
            try:
                for party in range(ARBITER, len(self.parties.clients)):
                    pipes[party], far_end = fork.Pipe(duplex=False)
                    process = fork.Process(target=self._be, args=(party, main, far_end, tables))
                    process.start()
                    processes[party] = process
                    far_end.close()
                return self._watch(processes, pipes, on_event)
            finally:
                gc.unfreeze()
                for process in processes.values():
                    with suppress(ProcessLookupError, PermissionError):
                        os.killpg(process.pid, signal.SIGKILL)  # with any data-loader workers
                    process.kill()
                for process in processes.values():
                    process.join(10)

    def _watch(
        self, processes: dict[int, Any], pipes: dict[int, Connection], on_event: Callable[[int, Any], None]
    ) -> dict[int, Any]:
        endings: dict[int, _Ending] = {}
        cutoff, news = float("inf"), time.monotonic()
        while running := [party for party in pipes if party not in endings]:
            remaining = min(cutoff, news + self.silence) - time.monotonic()
            if remaining <= 0:
                endings.update(dict.fromkeys(running, _Ending(error="did not finish in time", blames_another=True)))
                break
            wait([pipes[party] for party in running], min(remaining, 0.5))
            for party in running:
                exited = not processes[party].is_alive()
                event = _next_event(pipes[party])
                if isinstance(event, _Ending):
                    endings[party] = event
                elif event is not None:
                    news = time.monotonic()
                    on_event(party, event)
                elif exited:
                    endings[party] = _Ending(error=_cause_of_death(processes[party].exitcode))
            if self._has_failed(endings):
                cutoff = min(cutoff, time.monotonic() + _LAST_WORDS)
            elif ARBITER in endings:
                cutoff = min(cutoff, time.monotonic() + _AFTER_ARBITER)
        if self._has_failed(endings):
            party = min((party for party in endings if endings[party].error), key=lambda p: endings[p].blames_another)
            raise PeerError(f"{self.parties.name(party)} {endings[party].error}\nIts log is {self._log(party)}")
        return {party: ending.result for party, ending in endings.items() if not ending.error}

    def _has_failed(self, endings: dict[int, _Ending]) -> bool:
        failed = [party for party, ending in endings.items() if ending.error]
        return ARBITER in failed or len(failed) > self.expendable

    def _log(self, party: int) -> Path:
        return self.logs / f"{self.parties.name(party).replace(' ', '-')}.log"

    def _be(self, party: int, main: Main, pipe: Connection, tables: str) -> NoReturn:
        os.setpgid(0, 0)  # Ctrl-C then reaches the parent alone, which stops the rest
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        threading.Thread(target=_die_with_parent, daemon=True).start()
        with self._log(party).open("w", buffering=1) as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
            sys.stdout = sys.stderr = log
            logging.basicConfig(stream=log, format="%(asctime)s %(levelname)s %(message)s", force=True)
            logging.getLogger("federatedml").setLevel(logging.INFO)
            torch.set_num_threads(1)
            try:
                everyone = [*map(tuple, self.parties.clients), tuple(self.parties.arbiter)]
                tables_conf = {"computing.standalone.data_dir": tables}
                engine = self.engine(party) if self.engine else {}
                ctx = create_context(everyone[party], everyone, self.parties.job, computing_conf=tables_conf, **engine)
                ending = _Ending(main(ctx, party, pipe.send))
            except BaseException as error:
                traceback.print_exc()
                text = str(error) if isinstance(error, FlasheError) else f"{type(error).__name__}: {error}"
                ending = _Ending(error=f"failed: {text}", blames_another=isinstance(error, PeerError))
            pipe.send(ending)
            log.flush()
            os._exit(bool(ending.error))


def _next_event(pipe: Connection) -> Any:
    try:
        return pipe.recv() if pipe.poll() else None
    except (EOFError, OSError):
        return None


def _cause_of_death(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    hint = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
    return f"was killed by {signal.Signals(-code).name}{hint}"


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os.killpg(0, signal.SIGKILL)


@contextmanager
def _stop_on_sigterm() -> Iterator[None]:
    def stop(number: int, frame: object) -> NoReturn:
        raise FlasheError("stopped by SIGTERM")

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
