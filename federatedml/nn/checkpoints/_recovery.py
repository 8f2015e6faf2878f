"""The last two rounds, kept on disk so that a crash costs at most one.

Two are enough: where all clients are needed, a client writes a round only after all have written the one before.
"""

import logging
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

logger = logging.getLogger(__name__)

_NAME = "flashe_recovery"
_FLOWS_OUTPUT = ("output", "output_model", "model_directory")  # under TASK/VERSION, and a rerun has the next version


class Recovery:
    """The folder in which one party keeps its latest rounds."""

    def __init__(self, output_dir: str, party: str) -> None:
        self.party, output = party, Path(output_dir).absolute()
        # On Flow a task is the same job on the same data each time, so it may resume without being asked.
        self.is_automatic = output.parts[-3:] == _FLOWS_OUTPUT and output.parents[2].name.isdecimal()
        self.folder = (output.parents[3] if self.is_automatic else output) / _NAME / party.replace(" ", "-")
        self._last: Path | None = None
        self._has_warned = False

    def begin(self, resumed_from: Path | None) -> None:
        """What is kept stays only if this run goes on from it."""
        self._last = resumed_from.absolute() if resumed_from else None
        self._remove_all_but(self._last)

    def keep(self, step: int, write: Callable[[Path, Path | None], None]) -> None:
        """Whole or not at all. `write` is also told the last folder.

        Training is worth more than its insurance, so any failure only gets a warning.
        """
        partly, whole = self.folder / "partly", self.folder / f"checkpoint-{step}"
        try:
            self._remove_all_but(self._last)
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            partly.mkdir(mode=0o700)
            write(partly, self._last)
            for path in partly.rglob("*"):
                path.chmod(0o700 if path.is_dir() else 0o600)
                _sync(path)
            _sync(partly)
            self._last = partly.rename(whole)
            _sync(self.folder)
        except Exception as error:
            shutil.rmtree(partly, ignore_errors=True)
            if not self._has_warned:
                logger.warning("rounds cannot be kept in %s, so a crash would lose them: %s", self.folder, error)
            self._has_warned = True

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):  # another party's may be there
            self.folder.parent.rmdir()

    def _remove_all_but(self, kept: Path | None) -> None:
        """Each is first renamed, so that half of one is never taken for a checkpoint."""
        for path in list(self.folder.glob("*")):
            if path != kept:
                with suppress(OSError):
                    shutil.rmtree(path.rename(path.with_name(f"old-{path.name}")))


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
