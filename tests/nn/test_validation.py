"""Validation across sites, against plain torch on all sites' rows in one batch."""

from functools import partial

import numpy as np
import pytest
import torch
from fate.arch import Context
from sklearn.metrics import recall_score, roc_auc_score
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    BertForTokenClassification,
    GPT2Config,
    GPT2LMHeadModel,
    default_data_collator,
)

from federatedml import ConfigError, PeerError
from federatedml.nn import SecureFedArguments, SecureFedAVGClient
from federatedml.nn.validation import Validation
from tests.framework.memory import federate
from tests.nn.real import rows, run, serve, start_runner, trainer

BERT = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    torch.set_num_threads(1)  # a process whose thread pool has run cannot safely fork


def pooled(model, loss, sites, batch=4, task=None, needed=None, training=None, collate=None):
    """Each site's real trainer makes its sums, and the protocol pools them in memory."""

    def tally(data):
        sizes = {"per_device_train_batch_size": batch, "per_device_eval_batch_size": batch}
        made = trainer(Context(), model, data, {**sizes, **(training or {})})
        made.eval_dataset, made.loss_func, made.task_type = data, loss, task
        made.data_collator = collate or (default_data_collator if isinstance(data, list) else made.data_collator)
        return Validation(made, {}, needed)()

    validate = {site: lambda model, found=found: found for site, found in enumerate(map(tally, sites), 1)}
    return federate(len(sites) + 1, 1, validate=validate).records[0][1].validation


def share(marks):
    return float(marks.double().mean())


def drawn_task(rng):
    """A loss, the outputs and labels that it takes, and the accuracy or squared error."""
    count, classes, positions = int(rng.integers(30, 90)), int(rng.integers(2, 6)), [(), (7,)][rng.integers(2)]
    reduction, outputs = rng.choice(["mean", "mean", "sum"]), 2 * torch.randn(count, classes, *positions)
    weight = [None, torch.rand(classes) + 0.05][rng.integers(2)]
    if (kind := rng.integers(6)) < 3:
        labels, ignored = torch.randint(classes, (count, *positions)), int(rng.choice([-100, 255, 0]))
        labels[torch.rand(labels.shape) < torch.rand(count, *[1] * len(positions))] = ignored
        options = {"weight": weight, "ignore_index": ignored, "reduction": reduction}
        loss = [
            nn.CrossEntropyLoss(**options, label_smoothing=float(rng.choice([0, 0.1]))),
            lambda scores, wanted: functional.nll_loss(scores.log_softmax(1), wanted, **options),
            lambda scores, wanted: 3 * functional.cross_entropy(scores, wanted, **options),
        ][kind]
        marks = {"accuracy": share((outputs.argmax(1) == labels)[labels != ignored])}
    elif kind == 3:
        labels, loss = torch.randn_like(outputs).softmax(1), nn.CrossEntropyLoss(weight, reduction=reduction)
        marks = {"accuracy": share(outputs.argmax(1) == labels.argmax(1))}
    elif kind == 4:
        labels = torch.randint(2, outputs.shape).float()
        loss = nn.BCEWithLogitsLoss(pos_weight=torch.tensor(3.0), reduction=reduction)
        marks = {"accuracy": share((outputs > 0) == labels)}
    else:
        labels, loss = torch.randn_like(outputs), rng.choice([nn.MSELoss, nn.L1Loss, nn.HuberLoss])(reduction=reduction)
        marks = {"mse": share((outputs - labels) ** 2)}
    return loss, outputs, labels, {"loss": float(loss(outputs, labels)) / (count if reduction == "sum" else 1), **marks}


class Given(nn.Linear):
    """Its rows are its outputs."""

    def __init__(self):
        super().__init__(1, 1)

    def forward(self, outputs):
        return outputs


def dealt(outputs, labels, *cuts):
    return list(map(TensorDataset, outputs.tensor_split(cuts), labels.tensor_split(cuts)))


@pytest.mark.parametrize("seed", range(60))
def test_pooled_scores_are_those_of_one_pass_over_all_rows(seed):
    torch.manual_seed(seed)
    loss, outputs, labels, wanted = drawn_task(rng := np.random.default_rng(seed))
    order = labels.flatten(1)[:, 0].argsort() if labels.ndim > 1 else labels.argsort()
    sites = dealt(outputs[order], labels[order], *sorted(rng.choice(np.arange(1, 29), 2, replace=False).tolist()))
    found = pooled(Given(), loss, sites, batch=int(rng.choice([1, 3, 16, 100])))
    assert {name: found[name] for name in found.keys() - {"rows", "auc", "ks"}} == pytest.approx(wanted, rel=1e-5)


def texts(count, seed):
    """From 2 to 40 tokens, the short ones first. In the very first four, no label counts."""
    tokens = torch.randint(1, 9, (count, 40), generator=torch.Generator().manual_seed(seed))
    is_text = torch.arange(40) < torch.linspace(2, 40, count)[:, None]
    labels = tokens.masked_fill(~is_text, -100)
    labels[:4] = -100
    return {"input_ids": tokens, "attention_mask": is_text.long(), "labels": labels}


def as_rows(batch):
    return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]


@pytest.mark.parametrize("smoothing", [0, 0.2])
@pytest.mark.parametrize("kind", ["next token", "tags", "tags in a tuple"])
def test_token_losses_count_each_token_once_and_a_batch_with_none_for_nothing(kind, smoothing):
    torch.manual_seed(0)
    config = BertConfig(9, **BERT, num_labels=9, return_dict=kind == "tags", initializer_range=1)
    gpt = GPT2Config(9, 40, 8, 1, 1, initializer_range=1)
    model = (GPT2LMHeadModel(gpt) if kind == "next token" else BertForTokenClassification(config)).eval()
    batch = texts(30, 0)
    logits, labels = model(**batch)[1].detach(), batch["labels"]
    logits, labels = (logits[:, :-1], labels[:, 1:]) if kind == "next token" else (logits, labels)
    loss = functional.cross_entropy(logits.mT, labels, label_smoothing=smoothing)
    wanted = {"rows": 30, "loss": float(loss), "accuracy": share((logits.argmax(2) == labels)[labels != -100])}
    sites, training = [as_rows(batch)[:9], as_rows(batch)[9:]], {"label_smoothing_factor": smoothing}
    assert pooled(model, None, sites, needed="accuracy", training=training) == pytest.approx(wanted, rel=1e-5)


def test_nine_tokens_with_nine_tags_that_are_tagged_perfectly():
    labels = torch.randint(9, (12, 9))
    outputs = 9.0 * functional.one_hot(labels, 9)

    def loss(scores, wanted):
        return functional.cross_entropy(scores.flatten(0, 1), wanted.flatten())

    def by_hand(scores, wanted):
        return -scores.log_softmax(2).gather(2, wanted[..., None]).mean()

    assert pooled(Given(), loss, dealt(outputs, labels, 5))["accuracy"] == 1
    assert "accuracy" not in pooled(Given(), by_hand, dealt(outputs, labels, 5), task="multi")


def test_a_transformers_model_for_several_labels_a_row():
    config = BertConfig(9, **BERT, num_labels=3, problem_type="multi_label_classification", initializer_range=1)
    model, batch = BertForSequenceClassification(config).eval(), {**texts(12, 1), "labels": torch.rand(12, 3).round()}
    outputs = model(**batch)
    wanted = {"rows": 12, "loss": outputs.loss.item(), "accuracy": share((outputs.logits > 0) == batch["labels"])}
    assert pooled(model, None, [as_rows(batch)[:5], as_rows(batch)[5:]]) == pytest.approx(wanted, rel=1e-5)


LOGITS = torch.randn(40, 2, generator=torch.Generator().manual_seed(0))
LABELS = (torch.arange(40) >= 28).long()


def focal(logits, labels):
    each = functional.cross_entropy(logits, labels, reduction="none")
    return ((1 - (-each).exp()) ** 2 * each).mean()


def hinge(logits, labels):
    return (1 - logits.diff()[:, 0] * (2 * labels - 1)).relu().mean()


def weighted_by_hand(logits, labels):
    weights = 1 + 8 * labels
    return (weights * functional.cross_entropy(logits, labels, reduction="none")).sum() / weights.sum()


def contrastive(logits, labels):
    return functional.cross_entropy(logits @ logits.T, torch.arange(len(labels)))


def test_a_loss_of_the_users_own_is_pooled_and_its_task_is_not_guessed():
    marks = {"accuracy": share(LOGITS.argmax(1) == LABELS), "auc": roc_auc_score(LABELS, LOGITS.diff())}
    for loss, task, known in [(focal, None, marks), (hinge, "multi", marks), (hinge, None, {})]:
        found = pooled(Given(), loss, dealt(LOGITS, LABELS, 7), task=task)
        found.pop("ks", None)
        assert found == pytest.approx({"rows": 40, "loss": float(loss(LOGITS, LABELS)), **known}, abs=2e-3)
    summed = pooled(Given(), lambda *pair: hinge(*pair) * len(pair[1]), dealt(LOGITS, LABELS, 7))
    assert summed["loss"] == pytest.approx(float(hinge(LOGITS, LABELS)))


@pytest.mark.parametrize(("loss", "left"), [(weighted_by_hand, {"accuracy", "auc", "ks"}), (contrastive, set())])
def test_a_loss_that_depends_on_the_batch_is_left_out_or_refused(loss, left, caplog):
    assert set(pooled(Given(), loss, dealt(LOGITS, LABELS, 8))) == {"rows", *left}
    assert "validation leaves the loss out" in caplog.text
    with pytest.raises(ConfigError, match="goes by loss, which cannot be pooled"):
        pooled(Given(), loss, dealt(LOGITS, LABELS, 8), needed="loss")


def test_labels_that_are_masked_by_hand_give_no_accuracy():
    def masked(scores, labels):
        return (functional.cross_entropy(scores, labels, reduction="none") * (labels > 0)).sum(1).mean()

    assert set(pooled(Given(), masked, dealt(torch.randn(12, 3, 5), torch.randint(3, (12, 5)), 4))) == {"rows", "loss"}


class Recall:
    greater_is_better = True

    def sums(self, outputs, labels):
        return (outputs.argmax(1) * labels).sum(), labels.sum()

    def score(self, totals):
        found, positives = totals
        return found / positives


def sorted_rows(number):
    inputs = rows(7 + number, count=60 + 30 * number).tensors[0]
    labels = (inputs[:, 0] + inputs[:, 1] > 1).long()
    return inputs[labels.argsort()], labels.sort().values


WEIGHTED = nn.CrossEntropyLoss(torch.tensor([1.0, 9.0]))
ORACLES = {
    "loss": lambda logits, labels: -WEIGHTED(logits, labels),
    "auc": lambda logits, labels: roc_auc_score(labels, logits.diff()),
    "recall": lambda logits, labels: recall_score(labels, logits.argmax(1)),
}


def test_on_real_fate_the_best_model_is_the_best_on_all_rows_together(tmp_path):
    """With class weights and sorted rows. One site has no validation rows."""
    inputs, labels = map(torch.cat, zip(sorted_rows(1), sorted_rows(2), strict=True))

    def job(ctx, number, metric):
        seen = []

        class Watched(SecureFedAVGClient):
            def on_federation(self, ctx, aggregator, *args, **kwargs):
                super().on_federation(ctx, aggregator, *args, **kwargs)
                seen.append((float(oracle(self.model(inputs).detach(), labels)), aggregator.last_round.validation))

        oracle, training = ORACLES[metric], {"num_train_epochs": 9, "metric_for_best_model": metric}
        fed = {"metrics": {"recall": Recall()}}
        made = trainer(ctx, nn.Linear(8, 2), rows(number), training, fed, Watched, patience=20)
        made.eval_dataset, made.loss_func = TensorDataset(*sorted_rows(number)) if number else None, WEIGHTED
        made.train()
        return seen

    def client(ctx, number, emit):
        return {metric: job(ctx.sub_ctx(metric), number, metric) for metric in ORACLES}

    results = run(tmp_path, client, arbiter_main=lambda ctx: [serve(ctx.sub_ctx(metric)) for metric in ORACLES])
    for metric, seen in results[0].items():
        true, found = zip(*seen, strict=True)
        assert found == tuple(scores for _, scores in results[2][metric])
        assert [scores[metric] for scores in found] == pytest.approx(
            np.abs(true), abs=1e-3 if metric == "auc" else 1e-6
        )
        assert true[int(found[-1]["best_round"]) - 1] == pytest.approx(max(true), abs=1e-3 if metric == "auc" else 0)
    assert "ks 0." in (tmp_path / "guest-9999.log").read_text()


def test_a_metric_that_cannot_be_known_is_refused_before_any_training(tmp_path):
    class Untrained(SecureFedAVGClient):
        def training_step(self, model, inputs):
            raise AssertionError("it trains")

    def client(ctx, number, emit):
        made = trainer(ctx, nn.Linear(8, 3), rows(number), {"metric_for_best_model": "auc"}, kind=Untrained, patience=2)
        made.eval_dataset = rows(9)
        made.train()

    with pytest.raises(PeerError, match=r"goes by auc, which cannot be pooled.*for two classes"):
        run(tmp_path, client, 2)


def test_a_job_conf_names_a_metric_and_its_task(tmp_path):
    item = partial(dict, module_name=__name__, kwargs={})
    conf = {
        "task_type": "multi",
        "model_conf": {
            "module_name": "torch.nn",
            "item_name": "Linear",
            "kwargs": {"in_features": 8, "out_features": 2},
        },
        "loss_conf": {"module_name": "torch.nn", "item_name": "MultiMarginLoss"},
        "training_args_conf": {"num_train_epochs": 1},
        "fed_args_conf": {"metrics": {"recall": item(item_name="Recall")}},
    }

    def client(ctx, number, emit):
        (runner := start_runner(ctx, conf)).train(rows(number), rows(9))
        return runner.trainer.aggregator.last_round.validation

    found = run(tmp_path, client, 2, lambda ctx: start_runner(ctx, conf).train())[0]
    assert set(found) == {"rows", "loss", "accuracy", "auc", "ks", "recall"}


@pytest.mark.parametrize("metrics", [{"loss": Recall()}, {"my recall": Recall()}, [Recall()]])
def test_a_metrics_name_must_be_a_free_word(metrics):
    with pytest.raises(ConfigError, match="metrics"):
        SecureFedArguments(metrics=metrics)
