"""The rounds that clients keep, and going on from them after a crash, on real FATE."""

import os
import shutil
import signal
import stat
import time

import pytest
import torch

from federatedml import FlasheError
from federatedml.workloads.workload import adam_conf
from tests.nn.privacy.test_traffic import spellings
from tests.nn.real import keys_of, rows, run, same, small_model, start_runner, trainer
from tests.nn.test_resume import MODEL, Runner, Watched, checkpoints

pytestmark = pytest.mark.extras

TRAINING = {"num_train_epochs": 6, "lr_scheduler_type": "linear", "gradient_accumulation_steps": 2}


def crashing(crash_in):
    class Crashing(Watched):
        """The first host dies just after a round's sum, before it has kept that round."""

        def on_federation(self, *args, **kwargs):
            super().on_federation(*args, **kwargs)
            if (self.ctx.federation.local_party[1], self.aggregator.round) == ("10000", crash_in):
                time.sleep(0.5)
                os.kill(os.getpid(), signal.SIGKILL)

    return Crashing


def from_python(out, crash_in=None, resume=None, training=None, **args):
    def client(ctx, number, emit):
        torch.manual_seed(0)
        made = trainer(
            ctx,
            small_model(),
            rows(number),
            {**TRAINING, **(training or {}), "output_dir": str(out / str(number))},
            kind=crashing(crash_in),
            **args,
        )
        made.on_epoch_begin = lambda *_, **__: emit(keys_of(made))
        made.train(resume)
        return made.models

    keys = set()
    try:
        return run(out / "logs", client, on_event=lambda party, found: keys.update(found))[0], keys
    except FlasheError as error:
        if not crash_in or "SIGKILL" not in str(error):
            raise
        return None, keys


def test_a_crash_costs_at_most_a_round_and_what_is_kept_is_small_private_and_has_no_key(tmp_path):
    unbroken, _ = from_python(tmp_path / "unbroken")
    assert not list(tmp_path.glob("unbroken/[0-2]/*"))

    _, keys = from_python(tmp_path, crash_in=4)
    parties = list(tmp_path.glob("*/flashe_recovery/*"))
    assert len(parties) == 3
    for party in parties:
        assert len(list(party.iterdir())) == 2
        assert {stat.S_IMODE(path.stat().st_mode) for path in (party, *party.rglob("*"))} == {0o700, 0o600}
        kept = b"".join(path.read_bytes() for path in party.glob("*/*"))
        assert not [key for key in keys for spelling in spellings(key) if spelling in kept]

    resumed, new_keys = from_python(tmp_path, resume=True)
    assert list(resumed) == [3, 4, 5, 6]
    assert same([resumed[6], unbroken[6]])
    assert len(keys | new_keys) == 4
    assert not list(tmp_path.rglob("flashe_recovery"))


def test_a_program_starts_afresh_unless_it_asks_to_resume(tmp_path):
    from_python(tmp_path, crash_in=3)
    assert next(iter(from_python(tmp_path)[0])) == 0


def test_it_can_be_turned_off(tmp_path):
    from_python(tmp_path, crash_in=3, recovery=False)
    assert not list(tmp_path.rglob("flashe_recovery"))


def test_training_goes_on_where_nothing_can_be_kept(tmp_path):
    (tmp_path / "0").mkdir()
    (tmp_path / "0/flashe_recovery").write_text("in the way")
    assert max(from_python(tmp_path)[0]) == 6
    assert (tmp_path / "logs/guest-9999.log").read_text().count("rounds cannot be kept") == 1


def with_runner(logs, output_dir, saved=None, crash_in=None):
    conf = adam_conf(MODEL, 0.01, 16)
    conf["training_args_conf"].update(TRAINING)

    def client(ctx, number, emit):
        runner = start_runner(ctx, conf, Runner)
        runner._client_class = crashing(crash_in)
        runner.train(rows(number), None, output_dir.format(number), saved and saved.format(number))
        return runner.trainer.models

    return run(logs, client, 2)[0]


@pytest.mark.parametrize(("crash_in", "first"), [(1, 0), (4, 3), (6, 5)])
def test_the_next_version_of_a_flow_task_resumes_by_itself(crash_in, first, tmp_path):
    task = f"{tmp_path}/{{}}/nn/%d/output/output_model/model_directory"
    with pytest.raises(FlasheError, match="SIGKILL"):
        with_runner(tmp_path, task % 0, crash_in=crash_in)
    assert list(with_runner(tmp_path, task % 1)) == list(range(first, 7))
    assert not list(tmp_path.rglob("flashe_recovery"))


def test_a_runner_resumes_from_a_killed_runs_output_folder(tmp_path):
    with pytest.raises(FlasheError, match="SIGKILL"):
        with_runner(tmp_path, f"{tmp_path}/first/{{}}", crash_in=4)
    assert list(with_runner(tmp_path, f"{tmp_path}/second/{{}}", f"{tmp_path}/first/{{}}")) == [3, 4, 5, 6]


def test_a_resume_never_falls_back_on_an_earlier_runs_checkpoints(tmp_path):
    from_python(tmp_path, training={"save_strategy": "epoch"})
    from_python(tmp_path, crash_in=5)
    shutil.rmtree(checkpoints(tmp_path / "1/flashe_recovery/host-10000")[-1])  # as if it had dropped out earlier
    with pytest.raises(FlasheError, match="no checkpoint of the same round"):
        from_python(tmp_path, resume=True)
