"""Sites of several processes, over gloo and real FATE."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch

from federatedml.deploy.servers import free_port
from tests.nn import ranked
from tests.oracle import fedavg

pytestmark = pytest.mark.extras

LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


def under_torchrun(count):
    where = ["--master-addr", "127.0.0.1", "--local-addr", "127.0.0.1", "--master-port", str(free_port())]
    return [(["-m", "torch.distributed.run", "--nproc-per-node", str(count), *where] if count > 1 else [], {})]


def on_two_machines():
    """Each is its machine's rank 0, and no launcher stops the other when it dies."""
    common = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": "2", "LOCAL_RANK": "0"}
    return [([], {**common, "RANK": str(rank)}) for rank in range(2)]


@contextmanager
def started(folder, sites, **options):
    processes = {}
    try:
        for party, launches in enumerate([*sites, under_torchrun(1)]):
            for index, (launcher, env) in enumerate(launches):
                command = [sys.executable, *launcher, ranked.__file__, folder, str(party), json.dumps(options)]
                with open(folder / f"{party}.{index}.log", "w") as log:
                    processes[party, index] = subprocess.Popen(
                        command, env=LOOPBACK | env, cwd=folder, stdout=log, stderr=log
                    )
        yield processes
    finally:
        for process in processes.values():
            if process.poll() is None:
                process.terminate()  # torchrun then stops its own
                with suppress(subprocess.TimeoutExpired):
                    process.wait(5)
                process.kill()


def logs(folder, name="*"):
    return "\n".join(path.read_text()[-3000:] for path in Path(folder).glob(f"{name}.log"))


def finished(folder, sites, **options):
    with started(folder, sites, **options) as processes:
        assert not any(process.wait(300) for process in processes.values()), logs(folder)
    return [torch.load(path) for path in sorted(folder.glob("*.pt"))]


def oracle(first, epochs):
    models = [ranked.new_model() for _ in ranked.ROWS]
    for model in models:
        model.load_state_dict(first)
    schedule = "constant", ranked.BATCH, 2, epochs, 0, True, 1
    sites = [fedavg.train(model, *ranked.site_rows(site), 0.1, *schedule) for site, model in enumerate(models)]
    for states in zip(*sites, strict=True):
        mean = fedavg.average(states, ranked.ROWS)
        for model in models:
            model.load_state_dict(mean)
    return models[0].state_dict()


def assert_one_right_model(results, first, epochs):
    for result in results:
        torch.testing.assert_close(result["last"], results[0]["last"], rtol=0, atol=0)
        assert result["losses"] == results[0]["losses"]
    torch.testing.assert_close(results[0]["last"], oracle(first, epochs), rtol=0, atol=1e-5)


def test_two_sites_of_two_ranks_end_with_four_models_that_match_the_oracle(tmp_path):
    results = finished(tmp_path, [under_torchrun(2), under_torchrun(2)])
    assert len(results) == 4
    assert_one_right_model(results, results[0]["first"], 3)

    losses, real = [], torch.nn.functional.cross_entropy
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.nn.functional, "cross_entropy", lambda *args: losses.append(real(*args)) or losses[-1])
        oracle(results[0]["first"], 1)
    assert results[0]["losses"][0] == pytest.approx(torch.stack(losses).mean().item(), abs=1e-5)


def test_one_site_on_two_machines_beside_a_site_of_one_process_and_a_resume(tmp_path):
    before = finished(tmp_path, [on_two_machines(), under_torchrun(1)], epochs=2)
    assert_one_right_model(before, before[0]["first"], 2)
    after = finished(tmp_path, [on_two_machines(), under_torchrun(1)], epochs=4, resume=True)
    assert (len(after), len(after[0]["losses"])) == (3, 2)
    assert_one_right_model(after, before[0]["first"], 4)


@pytest.mark.parametrize("fault", ["SIGKILL", "SIGSTOP", "an exception"])
def test_a_fault_in_a_rank_that_does_not_talk_to_the_arbiter_leaves_nothing_hanging(fault, tmp_path):
    with started(tmp_path, [on_two_machines(), under_torchrun(1)], fault=fault, timeout=15) as processes:
        assert all(process.wait(200) for place, process in processes.items() if place != (0, 1)), logs(tmp_path)
        assert time.time() - float((tmp_path / "struck").read_text()) < 60
        processes[0, 1].send_signal(signal.SIGKILL)
    assert "another process of this party has failed or stalled" in logs(tmp_path, "0.0")
    assert "guest 9999" in logs(tmp_path, "1.0")
