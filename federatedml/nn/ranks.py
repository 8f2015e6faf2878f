"""The processes of one party, on `torch.distributed`. The first talks to the arbiter, and tells the others."""

import json
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from federatedml.errors import FlasheError, PeerError
from federatedml.framework.job import Settings
from federatedml.kernel import Array
from federatedml.nn.model import TorchModel

_TIMEOUTS_A_ROUND = 24  # the first process may wait for the arbiter six timeouts at each of four steps
_LOST_A_PEER = re.compile("gloo|NCCL|Connection (closed|reset)|Timed out waiting|pair closure")


def is_first_process() -> bool:
    return not (dist.get_rank() if dist.is_initialized() else int(os.environ.get("RANK", 0)))


class Ranks:
    """Keeps a party's processes in step. With one process, every method does the obvious and nothing more."""

    def __init__(self, count: int = 1, prompt: Any = None, patient: Any = None) -> None:
        self.count, self._prompt, self._patient = count, prompt, patient
        self.is_first = count == 1 or dist.get_rank() == 0

    @classmethod
    @contextmanager
    def joined(cls, count: int, settings: Settings, usual_timeout: float) -> Iterator["Ranks"]:
        """Meanwhile one process waits for another's work no longer than the arbiter would, in training steps too."""
        if count == 1:
            yield cls()
            return
        longest = _TIMEOUTS_A_ROUND * max(settings.round_timeout, settings.setup_timeout)
        try:
            _set_timeout(settings.round_timeout)
            prompt, patient = (
                dist.new_group(backend="gloo", timeout=timedelta(seconds=seconds))
                for seconds in (max(settings.round_timeout, settings.setup_timeout), longest)
            )
            yield cls(count, prompt, patient)
        except RuntimeError as error:
            if isinstance(error, FlasheError) or not _LOST_A_PEER.search(str(error)):
                raise
            raise PeerError("another process of this party has failed or stalled: see its log") from error
        for group in (prompt, patient):
            dist.destroy_process_group(group)
        _set_timeout(usual_timeout)

    def on_rank_zero(self, work: Callable[[], Any]) -> Any:
        """The first process does the work. All get its result, which must be JSON, or its failure."""
        if self.count == 1:
            return work()
        if not self.is_first:
            word = json.loads(self._hear())
            if "failure" in word:
                raise PeerError(f"this party's first process stopped: {word['failure']}")
            return word["result"]
        try:
            result = work()
        except Exception as error:
            with suppress(RuntimeError):
                self._say({"failure": str(error) if isinstance(error, FlasheError) else type(error).__name__})
            raise
        self._say({"result": result})
        return result

    def gather(self, numbers: Collection[float]) -> Array:
        """A row for each process."""
        mine = torch.tensor(list(numbers), dtype=torch.float64)
        rows = [torch.empty_like(mine) for _ in range(self.count)]
        if self.count > 1:
            dist.all_gather(rows, mine, self._prompt)
        return torch.stack(rows if self.count > 1 else [mine]).numpy()

    def broadcast(self, model: TorchModel, names: Collection[str]) -> None:
        """Give every process the first one's tensors."""
        if not self.is_first:
            model.load(names, lambda size: self._broadcast_array(np.empty(size, np.uint8), self._prompt))
        elif self.count > 1:
            for chunk in model.dump(names):
                self._broadcast_array(chunk, self._prompt)

    def _say(self, word: dict[str, Any]) -> None:
        data = np.frombuffer(json.dumps(word).encode(), np.uint8).copy()
        self._broadcast_array(np.array([len(data)]), self._patient)
        self._broadcast_array(data, self._prompt)

    def _hear(self) -> bytes:
        [size] = self._broadcast_array(np.zeros(1, int), self._patient)
        return self._broadcast_array(np.empty(size, np.uint8), self._prompt).tobytes()

    @staticmethod
    def _broadcast_array(array: Array, group: Any) -> Array:
        if array.size:
            dist.broadcast(torch.from_numpy(array), 0, group)
        return array


def _set_timeout(seconds: float) -> None:
    """Of the group that gradients go through, which transformers has made. torch has no public way."""
    vars(dist.distributed_c10d)["_set_pg_timeout"](timedelta(seconds=seconds))
