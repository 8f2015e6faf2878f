"""The simulator's scores on held-out rows, which are all in one place."""

from typing import Any

import numpy as np
import torch

from federatedml.framework.client import Ranked, Roc


@torch.no_grad()
def score(model: torch.nn.Module, test: Any, task_type: str, loss: Any = None) -> dict[str, Any]:
    """Accuracy, or for a regression the root mean square error. Two classes also get AUC, KS and the ROC curve."""
    if test is None or task_type == "others":
        return {"accuracy": None}
    was_training, total, count, ranked = model.training, 0.0, 0, []
    model.eval()
    # With a generator of its own, the loader leaves training's random numbers alone.
    for inputs, targets in torch.utils.data.DataLoader(test, batch_size=256, generator=torch.Generator()):
        outputs = model(inputs)
        if task_type == "regression":
            marks = (outputs.reshape(targets.shape) - targets) ** 2
        elif outputs.ndim == 1 or outputs.shape[1] == 1:
            cut = 0 if isinstance(loss, torch.nn.BCEWithLogitsLoss) else 0.5
            marks = (outputs.flatten() > cut) == targets.flatten()
            ranked.append((outputs.double().flatten(), targets.flatten() > 0.5))
        else:
            guesses = outputs.argmax(1)
            marks = guesses == targets.reshape(guesses.shape)
            marks = marks[targets != 0] if task_type == "causal_lm" else marks
            if outputs.shape[1:] == (2,):
                ranked.append((outputs.double().diff().flatten(), targets.flatten() > 0.5))
        total, count = total + float(marks.sum()), count + marks.numel()
    model.train(was_training)
    if task_type == "regression":
        return {"accuracy": None, "rmse": (total / count) ** 0.5}
    roc = Roc.of(Ranked(*map(np.concatenate, zip(*ranked, strict=True))).exact_histograms()) if ranked else None
    return {"accuracy": total / count, **({**roc.scores, "roc": roc.points()} if roc else {})}
