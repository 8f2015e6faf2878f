"""Start three sites on loopback, run conf/sites.yaml across them with the `flow` command, and stop them."""

import argparse
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

from fate_client.flow_sdk import FlowClient
from flow_demo import DEADLINE, ROOT, flow, follow, run, show_evaluation

from federatedml import FlasheError
from federatedml.deploy.sites import LocalSite, local_sites

PARTIES = {"guest": "9999", "host": "10000", "arbiter": "9998"}


def upload(sites: dict[str, LocalSite]) -> None:
    """Each site's rows go to its own Flow. The `flow` command knows one port, so this uses its SDK."""
    jobs = []
    for role, table in {"guest": "guest", "host": "host_1"}.items():
        print(f"Uploading examples/data/{table}.csv at the {role}'s site", flush=True)
        client = FlowClient("127.0.0.1", sites[PARTIES[role]].port)
        jobs.append((client, client.data.upload(**json.loads((ROOT / f"conf/upload/{table}.json").read_text()))))
    for client, reply in jobs:
        while reply["code"] == 0 and time.monotonic() < DEADLINE:
            status = client.job.query(job_id=reply["job_id"])["data"][0]["status"]
            if status not in ("waiting", "ready", "running"):
                break
            time.sleep(1)
        if reply["code"] != 0 or status != "success":
            sys.exit(f"The upload did not succeed: {reply}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--home", type=Path, default=ROOT / ".sites")
    home = parser.parse_args().home.resolve()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped"))

    print(run("flashe", "check", "conf/sites.yaml"), end="")
    print(f"Starting a Flow and a broker for each of {', '.join(PARTIES)}, in {home}", flush=True)
    with local_sites(home, list(PARTIES.values())) as sites:
        upload(sites)
        job = flow("job", "submit", "-c", "conf/sites.yaml")["job_id"]
        follow(job, sites[PARTIES["guest"]].flow.home)
        show_evaluation(job)
    print("All three sites have stopped")


if __name__ == "__main__":
    try:
        main()
    except (subprocess.SubprocessError, FlasheError) as error:
        sys.exit(str(error))
