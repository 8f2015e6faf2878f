"""Start a local Flow, run conf/train.yaml on it with the `flow` command, show the results, and stop it."""

import argparse
import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DEADLINE = time.monotonic() + 900
GUEST = ("-r", "guest", "-p", "9999")


def run(command: str, *words: str) -> str:
    if words[:2] != ("job", "query"):
        print("$", command, *words, flush=True)
    program = str(Path(sys.executable).with_name(command))
    return subprocess.run(
        [program, *words], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True, timeout=900
    ).stdout


def flow(*words: str) -> dict[str, Any]:
    reply: dict[str, Any] = json.loads(run("flow", *words))
    if reply["code"] != 0:
        sys.exit(f"flow {' '.join(words)} failed: {reply['message']}")
    return reply


def follow(job: str, home: Path) -> None:
    """Print the guest's line for each round as it is logged, until the job ends."""
    shown = 0
    while time.monotonic() < DEADLINE:
        status = flow("job", "query", "-j", job)["data"][0]["status"]
        log = home / "logs" / job / "guest" / "9999" / "INFO"
        rounds = re.findall(r"round \d+/\d+: .*", log.read_text()) if log.exists() else []
        print(*(f"  {line}\n" for line in rounds[shown:]), sep="", end="", flush=True)
        shown = len(rounds)
        if status == "success":
            return
        if status not in ("waiting", "ready", "running"):
            sys.exit(f"Job {job} ended as {status}. Its logs are in {home / 'logs' / job}")
        time.sleep(3)
    sys.exit(f"Job {job} did not end in time")


def show_evaluation(job: str) -> None:
    [evaluation] = flow("output", "query-metric", "-j", job, *GUEST, "-tn", "evaluation")["data"]
    for metric in evaluation["data"]["nn"]["train_set"]:
        print(f"  {metric['metric']} on the guest's training rows: {metric['val']:.4f}")
    print(f"Job {job} succeeded. That is also its model_id, and its model_version is 0.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheme", default="flashe", help="flashe, paillier, fv, ckks or plain")
    parser.add_argument("--home", type=Path, default=ROOT / ".flow")
    options = parser.parse_args()
    home = options.home.resolve()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped"))

    with tempfile.TemporaryDirectory() as scratch:
        conf = Path("conf/train.yaml")
        if options.scheme != "flashe":
            text = (ROOT / conf).read_text().replace("aggregator: flashe", f"aggregator: {options.scheme}")
            (conf := Path(scratch, "train.yaml")).write_text(text)
        print(run("flashe", "check", str(conf)), end="")
        print(run("flashe", "flow", "up", "--home", str(home)), end="")
        try:
            for upload in [
                flow("data", "upload", "-c", f"conf/upload/{name}.json") for name in ("guest", "host_1", "host_2")
            ]:
                follow(upload["job_id"], home)
            job = flow("job", "submit", "-c", str(conf))["job_id"]
            follow(job, home)
            show_evaluation(job)
        finally:
            print(run("flashe", "flow", "down", "--home", str(home)), end="")


if __name__ == "__main__":
    try:
        main()
    except subprocess.SubprocessError as error:
        sys.exit(str(error))
