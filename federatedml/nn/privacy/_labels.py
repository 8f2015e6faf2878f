"""A batch's labels, and the ways in which a loss may count them."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor


def labels_in(batch: Any, rows: int) -> Tensor | None:
    """As a table with a line for each row, or None if the batch has none that can be found."""
    labels = batch[-1] if isinstance(batch, list | tuple) else None
    if isinstance(batch, Mapping):
        labels = batch.get("labels", batch.get("label", [*batch.values()][-1]))
    return labels.reshape(rows, -1) if isinstance(labels, Tensor) and labels.shape[:1] == (rows,) else None


def counts_of_labels(batch: Any, rows: int) -> Iterator[Tensor]:
    """For each usual way to mark the labels that a loss ignores, how many of each row's are left."""
    if (labels := labels_in(batch, rows)) is None or labels.shape[1] < 2:
        return
    masks = [labels >= 0, labels.isfinite(), labels != labels.min().clamp(max=-1)]
    if not labels.is_floating_point():
        ignored = {int(labels.min()), int(labels.max()), *labels[:, [0, -1]].flatten().tolist()}  # or padding
        masks += [labels != value for value in ignored]
    for part in batch.values() if isinstance(batch, Mapping) else batch:
        is_alike = isinstance(part, Tensor) and part.shape[:1] == (rows,) and part.numel() == labels.numel()
        if is_alike and ((part == 0) | (part == 1)).all():
            masks.append(part.reshape(rows, -1) == 1)
    for mask in masks:
        yield mask.sum(1).cpu()
        if labels.shape[1] > 2:  # a language model predicts every token but the first
            yield mask[:, 1:].sum(1).cpu()
