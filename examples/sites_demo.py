"""Set three sites up safely on loopback, run conf/sites.yaml across them with the `flow` command, and stop them."""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from fate_client.flow_sdk import FlowClient
from flow_demo import DEADLINE, GUEST, ROOT, flow, follow, run, show_evaluation

from federatedml import FlasheError
from federatedml.deploy.sites import LocalSite, local_sites, site_file_of

PARTIES = {"guest": "9999", "host": "10000", "arbiter": "9998"}


def exchange_cards(home: Path) -> None:
    """Two commands at each site. Real sites give each other their cards by some other way than through the arbiter."""
    files = {party_id: str(site_file_of(home, party_id)) for party_id in PARTIES.values()}
    cards = [run("flashe", "site", "init", party_id, "--file", file).strip() for party_id, file in files.items()]
    for file in files.values():
        print(run("flashe", "site", "trust", *cards, "--file", file), end="")


def grant(sites: dict[str, LocalSite]) -> None:
    """Flow's own permission checks are on as well, so the others must let the guest use the job's component."""
    for role in ("host", "arbiter"):
        client = FlowClient("127.0.0.1", sites[PARTIES[role]].port)
        reply = client.permission.grant_resource(party_id=PARTIES["guest"], component="homo_nn")
        if reply["code"] != 0:
            sys.exit(f"The {role} could not grant the guest its permissions: {reply}")


def show_refusal() -> None:
    """A job that would show the arbiter the model gets no further than its submission."""
    reply = json.loads(run("flow", "job", "submit", "-c", "conf/stock.yaml"))
    if "fate-flashe refuses" not in reply["message"]:
        sys.exit(f"The permission hook is not loaded, since Flow says: {reply}")
    print(f"  {reply['message']}")


def show_receipt(job: str, home: Path) -> None:
    flow("output", "download-model", "-j", job, *GUEST, "-tn", "nn", "-o", str(folder := home / "models" / job))
    print(run("flashe", "verify", str(folder), "--file", str(site_file_of(home, PARTIES["guest"]))), end="")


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

    exchange_cards(home)
    os.environ["FLASHE_SITE"] = str(site_file_of(home, PARTIES["guest"]))
    print(run("flashe", "check", "conf/sites.yaml"), end="")
    print(f"Starting a Flow and a broker for each of {', '.join(PARTIES)}, in {home}", flush=True)
    with local_sites(home, list(PARTIES.values())) as sites:
        upload(sites)
        grant(sites)
        show_refusal()
        job = flow("job", "submit", "-c", "conf/sites.yaml")["job_id"]
        follow(job, sites[PARTIES["guest"]].flow.home)
        show_evaluation(job)
        show_receipt(job, home)
    print("All three sites have stopped")


if __name__ == "__main__":
    try:
        main()
    except (subprocess.SubprocessError, FlasheError) as error:
        sys.exit(str(error))
