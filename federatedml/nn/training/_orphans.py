"""Lets Flow notice that a trainer was killed.

Flow takes a task for ended once its stderr is closed. The workers that FATE has forked from the task
inherit that pipe, and outlive it. So a small process waits for the task to die, and then stops them.
It runs this file alone, with nothing imported but the standard library and psutil.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def stopping_orphans(after: float) -> Iterator[None]:
    """If this process is killed meanwhile, its children are too, so many seconds later."""
    if "FATE_JOB_ID" not in os.environ:  # which Flow sets
        yield
        return
    command = [sys.executable, "-c", f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')"]
    guard = subprocess.Popen([*command, str(os.getpid()), str(after)], stdin=subprocess.DEVNULL)
    try:
        yield
    finally:
        guard.kill()
        guard.wait(10)


def _outlive(task_id: int, after: float) -> None:
    children: list[psutil.Process] = []
    with suppress(psutil.NoSuchProcess):
        task = psutil.Process(task_id)
        while True:
            found = task.children(recursive=True)
            if os.getppid() != task_id:  # it has died, and they have a new parent too
                break
            children = found
            time.sleep(2)
    time.sleep(after)
    for child in children:
        with suppress(psutil.Error):
            if child.pid != os.getpid():
                child.kill()  # psutil makes sure that the id is still that process's


if __name__ == "__main__":
    _outlive(int(sys.argv[1]), float(sys.argv[2]))
