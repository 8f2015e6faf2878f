"""Private jobs on real FATE, in which the arbiter and one client depart from the protocol."""

from contextlib import suppress

import pytest
import torch

from federatedml import FlasheError
from federatedml.framework.arbiter import _coordinator
from federatedml.nn import Standardize
from federatedml.nn.privacy import _training
from federatedml.nn.training import _private
from tests.nn.privacy.test_jobs import BUDGET, EVERY_STEP
from tests.nn.real import rows, run, trainer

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
