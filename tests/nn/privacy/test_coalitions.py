"""Private jobs on real FATE, in which the arbiter and one client depart from the protocol."""

from contextlib import suppress

import pytest
import torch
from fate.arch.dataframe import PandasReader

from federatedml import FlasheError
from federatedml.framework.arbiter import _coordinator
from federatedml.nn import Standardize
from federatedml.nn.privacy import _training
from federatedml.nn.training import _private
from federatedml.workloads.workload import adam_conf, mlp
from tests.nn.privacy.test_jobs import BUDGET, EVERY_STEP
from tests.nn.real import rows, run, start_runner, trainer
from tests.nn.test_scoring import linear
from tests.workloads.credit import customers

COLLUDER = 1


def test_first_weights_that_call_standardize_unfitted_get_no_column_sums(tmp_path, monkeypatch):
    def client(ctx, number, emit):
        layer = Standardize(8, [0] * 8, [1] * 8)
        if number == COLLUDER:
            layer = Standardize(8)
            _private.refuse_uncovered = _training.PrivateTraining.rehearse = lambda *args, **kwargs: None
            _training.refuse_uncovered = lambda *model: emit(layer.mean.tolist())
        model = torch.nn.Sequential(layer, torch.nn.Linear(8, 2))
        try:
            trainer(ctx, model, rows(number), {"max_steps": 1}, EVERY_STEP, privacy=BUDGET).train()
        finally:
            emit(layer.mean.tolist())

    means = {}
    monkeypatch.setattr(_coordinator.secrets, "randbelow", lambda clients: COLLUDER)
    with suppress(FlasheError):
        run(tmp_path, client, on_event=means.__setitem__)
    assert means[COLLUDER] == pytest.approx([0] * 8)
    assert "would be fitted to the rows" in (tmp_path / "guest-9999.log").read_text()


class Picky(torch.nn.Linear):
    def forward(self, inputs):
        return torch.distributions.Categorical(logits=super().forward(inputs)).logits  # which refuses NaN


def test_forged_weights_do_not_fail_the_task_when_it_predicts_its_training_rows(tmp_path, monkeypatch):
    """FATE's task does that after training, and every party hears if it fails. These weights overflow on one row."""

    def client(ctx, number, emit):
        conf = adam_conf(mlp(8, 4, 2), 1e-9, 16) | {"fed_args_conf": {"aggregator_args": {"privacy": BUDGET}}}
        conf["training_args_conf"]["num_train_epochs"] = 1
        runner, model, own = start_runner(ctx, conf), Picky(8, 2), rows(number)
        runner._conf.new_model = lambda: model
        own.tensors[0][:, 0] = 0
        if number == COLLUDER:
            model.weight.data[:, 0] = 1e33
        else:
            own.tensors[0][0, 0] = 1e6
        runner.train(own, None, str(tmp_path / str(number)))
        if number != COLLUDER:
            assert runner.predict(own) is None
            with pytest.raises(ValueError, match="logits"):  # other rows are not covered, and get their error
                runner.predict(torch.utils.data.Subset(own, [0]))

    monkeypatch.setattr(_coordinator.secrets, "randbelow", lambda clients: COLLUDER)
    run(tmp_path, client, 2)
    assert "writes no predictions" in (tmp_path / "guest-9999.log").read_text()


@pytest.mark.extras
@pytest.mark.parametrize("id_name", ["id", "patient"])
def test_nothing_can_fail_only_because_the_training_rows_were_predicted(id_name, tmp_path):
    """FATE stacks their scores on the validation rows' only if it has them, and one row can decide that."""

    def client(ctx, number, emit):
        conf = linear(2, "multi", "CrossEntropyLoss", fed_args_conf={"aggregator_args": {"privacy": BUDGET}})
        frame = customers(20, number)[["id", "y", "x0", "x1", "x10"]].assign(sample_id=list(map(str, range(20))))
        tables = [
            PandasReader("sample_id", match_id_name=name, label_name="y").to_frame(
                ctx, frame.rename(columns={"id": name})
            )
            for name in ("id", id_name)
        ]
        (runner := start_runner(ctx, conf | {"local_mode": False})).train(*tables, str(tmp_path / str(number)))
        return [runner.predict(table) is not None for table in tables]

    assert run(tmp_path, client, 2)[0] == [True, id_name == "id"]
