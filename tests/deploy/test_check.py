import copy
import sys
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from federatedml.cli._main import main
from tests.framework.memory import pinned_site

CONF = Path(__file__).parents[2] / "conf"
TRAIN = (CONF / "train.yaml").read_text()
LORA = (CONF / "lora.yaml").read_text()
STOCK = "\n".join(
    line for line in TRAIN.splitlines() if not line.strip().startswith(("runner_module", "runner_class", "source"))
)
SHARED = TRAIN.replace('["9998"]', '["10000"]')


def check(text, tmp_path):
    (tmp_path / "job.yaml").write_text(text)
    return CliRunner().invoke(main, ["check", str(tmp_path / "job.yaml")])


def training(lines):
    return TRAIN.replace("save_strategy: epoch", "\n            ".join(lines.split(", ")))


def with_odd_host(old, new):
    document = yaml.safe_load(TRAIN)
    conf = copy.deepcopy(yaml.safe_load(TRAIN.replace(old, new))["dag"]["tasks"]["nn"]["parameters"]["runner_conf"])
    host = {
        "parties": [{"role": "host", "party_id": ["10001"]}],
        "tasks": {"nn": {"parameters": {"runner_conf": conf}}},
    }
    document["dag"]["party_tasks"] = {"host_10001": host}
    return yaml.safe_dump(document)


@pytest.mark.parametrize("path", sorted(CONF.rglob("*.yaml")), ids=lambda path: path.stem)
def test_our_confs_pass_and_give_the_arbiter_a_party_of_its_own(path, tmp_path):
    result = check(path.read_text(), tmp_path)
    assert (result.exit_code, "is fine" in result.output) == (0, True)
    warnings = {"sites": ["only two clients"], "lora": ["only two clients", "/path/to/base is not on this machine"]}
    warnings["stock"] = ["show the arbiter the model"]
    unpinned = [] if path.stem in ("predict", "stock") else ["can swap keys"]
    assert result.output.count("Warning") == len(expected := [*warnings.get(path.stem, []), *unpinned])
    assert all(warning in " ".join(result.output.split()) for warning in expected)
    ids = [party_id for entry in yaml.safe_load(path.read_text())["dag"]["parties"] for party_id in entry["party_id"]]
    assert len(ids) == len(set(ids))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRAIN.replace("bits:", "bist:"), "did you mean 'bits'"),
        (TRAIN.replace("aggregator_args:", "aggregator_arg:"), "did you mean 'aggregator_args'"),
        (TRAIN.replace("aggregator: flashe", "aggregator: flash"), "did you mean 'flashe'"),
        (TRAIN.replace("loss_conf", "los_conf"), "did you mean 'loss_conf'"),
        (TRAIN.replace("num_train_epochs", "num_epochs"), "did you mean 'num_train_epochs'"),
        (TRAIN.replace("runner_class", "runer_class"), "did you mean 'runner_class'"),
        (TRAIN.replace("dependent_tasks", "dependant_tasks"), "did you mean 'dependent_tasks'"),
        (TRAIN.replace("in_features: 10", "in_feature: 10"), "model_conf cannot be used"),
        (TRAIN.replace("item_name: Adam", "item_name: Adan"), "optimizer_conf cannot be used"),
        (TRAIN.replace("source: workspace", "source: null"), "source must be workspace"),
        (LORA.replace("Secure", ""), "does not know aggregator: flashe. Set runner_module: federatedml.nn.llm_runner"),
        (LORA.replace("nn.llm_runner", "nn.runner"), "runner_module must be federatedml.nn.llm_runner"),
        (LORA.replace("weights_only", "weight_only"), "did you mean 'save_trainable_weights_only'"),
        (LORA.replace("remove_unused_columns: false", "deepspeed: stage2.json"), "DeepSpeed keeps copies"),
        (STOCK, "stock runner does not know aggregator: flashe"),
        (with_odd_host("bits: 16", "bits: 8"), "host 10001 has bits=8 but guest 9999 has bits=16"),
        (with_odd_host("num_train_epochs: 10", "num_train_epochs: 9"), "host 10001 would train for 9 rounds"),
        (with_odd_host("in_features: 10", "in_features: 11"), "host 10001 has 0.weight"),
        (SHARED.replace("bits: 16", "top_percent: 10"), "allow_shared_arbiter"),
        (TRAIN.replace("role: arbiter", "role: host"), "needs one arbiter"),
        (TRAIN.replace("epochs: 10", 'epochs: "10"'), "num_train_epochs takes a number, not '10'"),
        (TRAIN.replace("epochs: 10", "epochs: 0"), "nothing left to train"),
        (training("dataloader_drop_last: 'false'"), "takes true or false"),
        (training("gradient_accumulation_steps: 0"), "gradient_accumulation_steps takes a whole number"),
        (training("load_best_model_at_end: true"), "load_best_model_at_end"),
        (training("deepspeed: conf.json"), "DeepSpeed keeps"),
        (training("evaluation_strategy: epoch"), "needs validate_data"),
        (
            training("load_best_model_at_end: true, metric_for_best_model: accuracy")
            .replace("task_type: binary", "task_type: regression")
            .replace("train_data:", "validate_data:"),
            "accuracy, which a regression lacks",
        ),
        (training("seed: -1"), "training_args_conf cannot be used"),
        (training("lr_scheduler_type: cosine, lr_scheduler_kwargs: {cycles: 2}"), "cycles"),
        (training("dataloader_persistent_workers: true"), "persistent_workers"),
        (training("gradient_checkpointing: true"), "gradient_checkpointing"),
        (training("neftune_noise_alpha: 5"), "get_input_embeddings"),
        (training("learning_rate: -0.1").replace("optimizer_conf:", "#"), "learning rate"),
        (training("fp16: true"), "training_args_conf cannot be used"),
        (TRAIN.replace("loss_conf:", "#"), "no loss_conf"),
        (TRAIN.replace("task_type: binary", "dataset_conf: {module_name: json, item_name: Rows}"), "dataset_conf"),
        (with_odd_host("task_type: binary", "local_mode: true"), "host 10001 has local_mode"),
        ("dag: [", "not valid YAML"),
        ("", "must be a mapping"),
    ],
    ids=lambda value: value[:30] if len(value) < 80 else "",
)
def test_faults_are_named(text, message, tmp_path):
    result = check(text, tmp_path)
    assert result.exit_code == 1
    assert message in result.output


def test_a_gpu_job_passes_on_a_machine_with_none(tmp_path):
    assert "is fine" in check(training("use_cpu: false, fp16: true, tf32: true"), tmp_path).output


def test_a_guest_may_train_alone(tmp_path):
    document = yaml.safe_load(TRAIN.replace("task_type: binary", "local_mode: true"))
    del document["dag"]["parties"][1:]
    assert "is fine: local_mode" in check(yaml.safe_dump(document), tmp_path).output


def test_rounds_that_depend_on_the_data_get_a_warning(tmp_path):
    assert "Warning: the number of rounds depends" in check(training("max_steps: 12"), tmp_path).output


def test_a_job_that_this_site_would_refuse(tmp_path, monkeypatch):
    (tmp_path / "site.yaml").write_text("require_encryption: true")
    monkeypatch.setenv("FLASHE_SITE", str(tmp_path / "site.yaml"))
    assert "this site refuses verify: false" in check(TRAIN.replace("bits: 16", "verify: false"), tmp_path).output


def test_what_a_job_is_open_to_and_the_floors_of_this_site(tmp_path, monkeypatch):
    sparse = TRAIN.replace("bits: 16", "top_percent: 10")
    assert "set pairwise: true, which does not go with top_percent" in check(sparse, tmp_path).output
    keys = {"private_key": str(pinned_site().key_file("9999")), "trusted_keys": pinned_site().trusted_keys}
    (tmp_path / "site.yaml").write_text(yaml.safe_dump({"colluders": 1, **keys}))
    monkeypatch.setenv("FLASHE_SITE", str(tmp_path / "site.yaml"))
    assert "Warning" not in (passed := check(TRAIN, tmp_path).output)
    assert "is fine: flashe, 3 clients, pairwise masks" in passed
    assert "has colluders: 1, so this site refuses" in check(sparse, tmp_path).output
    assert (
        "do not heed"
        in check(
            TRAIN.replace("aggregator: flashe", "aggregator: plaintext").replace("aggregator_args:", "#"), tmp_path
        ).output
    )
    assert (
        "is in the job, but not among"
        in check(TRAIN.replace('"10000"', '"7"').replace('"10001"', '"8"'), tmp_path).output
    )
    assert "the noise is distributed" in check((CONF / "private.yaml").read_text(), tmp_path).output


def test_a_missing_library(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tenseal", None)
    assert "pip install tenseal" in check(TRAIN.replace("aggregator: flashe", "aggregator: ckks"), tmp_path).output


def test_a_shared_arbiter_gets_pairwise_masks_and_a_foreign_model_a_warning(tmp_path):
    result = check(SHARED.replace("fate.components.components.nn.torch.base", "their_zoo.models"), tmp_path)
    assert result.exit_code == 0
    assert "pairwise masks" in result.output
    assert "a model was not checked" in result.output
