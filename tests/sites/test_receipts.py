"""The receipt beside a model, and `flashe verify`. The oracle goes by docs/wire-format.md, with other libraries."""

import base64
import hashlib
import json
import os
import shutil
import tarfile

import pytest
import torch
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from torch import nn

from federatedml.framework.job import ARBITER
from federatedml.framework.wire import Endorsement, Endorsements
from federatedml.receipts import Receipt, shared_statement
from federatedml.secureprotol.identity import Identity
from tests.framework.arbiter.test_dropouts import STEPS, Stall, dies
from tests.framework.memory import LOST, Died, federate, gaussian, pause
from tests.nn.real import rows, run, serve, small_model, trainer
from tests.sites.test_keys import flashe, sites_in

PARTIES, RECEIPT, WEIGHTS = ("9999", "10000", "10001"), "flashe_receipt.json", "pytorch_model.bin"


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.norm, self.second, self.head = (
            nn.Linear(8, 8),
            nn.BatchNorm1d(8),
            nn.Linear(8, 8),
            nn.Linear(8, 2),
        )
        self.second.weight = self.first.weight
        self.base = nn.Parameter(torch.ones(8, 3, dtype=torch.bfloat16).t(), requires_grad=False)

    def forward(self, inputs):
        return self.head(self.second(self.norm(self.first(inputs))))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Each job's folders, by client, and the sites' files."""
    out = tmp_path_factory.mktemp("receipts")
    files = sites_in(out, *PARTIES)
    private = {"privacy": {"epsilon": 2, "delta": 1e-5, "clip": 1}}

    def client(ctx, number, emit):
        def job(name, model, resume=None, **args):
            training = {
                "output_dir": str(out / name / str(number)),
                "save_strategy": "epoch",
                **args.pop("training", {}),
            }
            made = trainer(ctx.sub_ctx(name), model, rows(number), training, **args)
            made.train(resume)
            made.save_model()

        job("unsigned", small_model())
        os.environ["FLASHE_SITE"] = str(files[PARTIES[number]])
        job("odd", Odd(), local_tensors=["head.*"])
        job("safetensors", small_model(), training={"save_safetensors": True})
        job("private", small_model(), **private)
        [first] = sorted((out / "odd" / str(number)).glob("checkpoint-*"), key=os.path.getmtime)[:1]
        job("resumed", Odd(), str(first), local_tensors=["head.*"], pairwise=False)

    def arbiter(ctx):
        for name in ("unsigned", "odd", "safetensors", "private", "resumed"):
            serve(ctx.sub_ctx(name))

    run(out, client, arbiter_main=arbiter)
    return out, files


@pytest.fixture
def model(made, tmp_path):
    return shutil.copytree(made[0] / "odd/0", tmp_path / "model")


def verify(folder, made, status=0, party="10001"):
    return flashe("verify", folder, "--file", made[1][party], status=status)


def test_every_site_keeps_all_signatures_of_one_shared_part_which_has_the_models_hashes(made):
    receipts = [json.loads((made[0] / "odd" / str(number) / RECEIPT).read_text()) for number in range(3)]
    shared, signatures = receipts[0]["shared"], receipts[0]["signatures"]
    assert all((one["version"], one["shared"], one["signatures"]) == (1, shared, signatures) for one in receipts)
    statement = b"flashe/v1/receipt\0" + json.dumps(shared, sort_keys=True, separators=(",", ":")).encode()
    for client, party_id in zip(shared["runs"][0]["clients"], PARTIES, strict=True):
        assert client["public_key"] in flashe("site", "show", "--file", made[1][party_id])
        key = Ed25519PublicKey.from_public_bytes(base64.urlsafe_b64decode(client["public_key"][8:] + "="))
        key.verify(base64.b64decode(signatures[client["party"]]), statement)
    hashes = {tuple(tensor["names"]): tensor["sha256"] for tensor in shared["tensors"]}
    weight = torch.load(made[0] / "odd/2" / WEIGHTS)["first.weight"].numpy().tobytes()
    assert hashes["first.weight", "second.weight"] == hashlib.sha256(b"float32 8x8\0" + weight).hexdigest()
    assert not [names for names in hashes if "head" in names[0]]
    assert not list((made[0] / "odd/0").glob(f"checkpoint-*/{RECEIPT}"))


@pytest.mark.parametrize(
    ("job", "said"),
    [
        (
            "odd",
            ["guest 9999, host 10000 and host 10001 signed", "Rounds 1 to 3: all sites", "9999's own", "not prove"],
        ),
        ("safetensors", ["No differential privacy"]),
        ("private", ["epsilon 2 and delta 1e-05; each site added its own noise", "have spent an epsilon of "]),
        (
            "resumed",
            ["Round 1: all sites", "could read no more", "resumed after round 1", "Rounds 2 to 3", "COULD have"],
        ),
    ],
)
def test_verify_says_how_a_model_was_made(job, said, made):
    text = verify(made[0] / job / "0", made)
    assert text.startswith("Verified.")
    assert [text.index(words) for words in said]


def test_an_archive_is_verified_too_but_not_one_with_a_second_copy_of_the_weights(model, made, tmp_path):
    with tarfile.open(tmp_path / "model.tar", "w") as archive:
        archive.add(model, "output")
    assert verify(tmp_path / "model.tar", made).startswith("Verified.")
    with tarfile.open(tmp_path / "model.tar", "a") as archive:
        archive.add(model / WEIGHTS, f"other/{WEIGHTS}")
    assert "twice" in verify(tmp_path / "model.tar", made, 1)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (f"output/{WEIGHTS}", tarfile.LNKTYPE),
        (f"output/{WEIGHTS}", tarfile.SYMTYPE),
        ("output", tarfile.SYMTYPE),
        (f"checkpoint-1/../output/{WEIGHTS}", tarfile.REGTYPE),
    ],
)
def test_an_archive_that_could_unpack_to_other_weights_is_refused(name, kind, model, made, tmp_path):
    member = tarfile.TarInfo(name)
    member.type, member.linkname = kind, "output/training_args.bin"
    with tarfile.open(tmp_path / "model.tar", "w") as archive:
        archive.add(model, "output")
        archive.addfile(member)
    assert "could unpack to other files" in verify(tmp_path / "model.tar", made, 1)


def test_weights_that_an_archive_holds_as_a_hard_link_are_checked(model, made, tmp_path):
    """As a frozen base is, which a model shares with its checkpoints."""
    os.link(model / WEIGHTS, model / "a_copy")
    with tarfile.open(tmp_path / "model.tar", "w") as archive:
        archive.add(model, "output")
        assert archive.getmember(f"output/{WEIGHTS}").islnk()
    assert verify(tmp_path / "model.tar", made).startswith("Verified.")


def test_an_archive_with_more_behind_a_damaged_header_is_refused(model, made, tmp_path):
    with tarfile.open(path := tmp_path / "model.tar", "w") as archive:
        archive.add(model, "output")
        start = archive.offset
        archive.add(model / RECEIPT, "padding")
        archive.add(model / WEIGHTS, f"output/{WEIGHTS}")
    path.write_bytes((data := path.read_bytes())[:start] + b"x" * 512 + data[start + 512 :])
    assert "nor a whole tar archive" in verify(path, made, 1)


def test_a_tensor_that_one_file_lacks_is_not_made_up_for_by_another_copy(model, made, tmp_path):
    shutil.copy(model / WEIGHTS, model / "pytorch_model_old.bin")
    torch.save({}, model / WEIGHTS)
    assert f"is not in {WEIGHTS}" in verify(model / WEIGHTS, made, 1)
    with tarfile.open(tmp_path / "model.tar", "w") as archive:
        archive.add(model / RECEIPT, f"output/{RECEIPT}")
        archive.add(model / WEIGHTS, f"output/{WEIGHTS}")
        archive.add(model / "pytorch_model_old.bin", "backup/pytorch_model-1.bin")
    assert "in two folders" in verify(tmp_path / "model.tar", made, 1)


def test_no_other_copy_is_verified_in_place_of_the_weights_that_were_given(model, made):
    shutil.copytree(made[0] / "odd/0", model / "backup")
    assert verify(model / WEIGHTS, made).startswith("Verified.")
    (model / RECEIPT).unlink()
    assert "name the weights' file" in verify(model, made, 1)
    assert f"no {RECEIPT}" in verify(model / WEIGHTS, made, 1)


@pytest.mark.parametrize("name", ["first.bias", "more"])
def test_a_site_cannot_call_a_tensor_its_own_unless_the_others_signed_for_that(name, model, made):
    receipt, own = Receipt.read(model / RECEIPT), Identity.load(made[1]["9999"].with_name("site.key"))
    state = torch.load(model / WEIGHTS)
    torch.save({**state, name: state["head.bias"]}, model / WEIGHTS)
    next(one for one in receipt.site["tensors"] if one["names"] == ["head.bias"])["names"].append(name)
    signatures = {party: base64.b64decode(one) for party, one in receipt.signatures.items()}
    Receipt.issue(receipt.shared, signatures, receipt.site, own).save_in(model)
    assert f"{name!r} its own" in verify(model, made, 1)


def nudged(tensor):
    changed = tensor.contiguous().clone()
    changed.reshape(-1).view(torch.uint8)[0] ^= 1
    return changed


def test_a_changed_added_or_missing_weight_is_refused(model, made):
    state = torch.load(model / WEIGHTS)
    others = [{**state, name: nudged(state[name])} for name in state]
    others += [{**state, "more": torch.ones(1)}, {**state, "first.bias": state["first.bias"].view(2, 4)}]
    others += [{**state, "first.bias": [1.0] * 8}, {**state, "base": [1.0]}]
    others += [{name: one for name, one in state.items() if name != "norm.bias"}]
    for other in others:
        torch.save(other, model / WEIGHTS)
        assert "the tensor" in verify(model, made, 1)
    (model / WEIGHTS).write_bytes(b"junk")
    assert "damaged" in verify(model, made, 1)
    (model / WEIGHTS).unlink()
    assert "holds no pytorch_model" in verify(model, made, 1)


def changed(value):
    """Every way to change or drop one field."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            for other in changed(value[key]):
                yield (copy := value.copy(), copy.__setitem__(key, other))[0]
            yield (copy := value.copy(), copy.pop(key))[0]
        yield {**value, "more": 1} if isinstance(value, dict) else [*value, 1]
    else:
        yield value[:-2] + "A=" * (value[-2:] != "A=") if isinstance(value, str) else (value or 0) + 1
        yield from [None] * (value is not None)


def test_any_changed_field_is_refused(model, made):
    text = (model / RECEIPT).read_text()
    others = [*map(json.dumps, changed(json.loads(text))), text.replace("{", '{"version": 2,', 1), text[:-9], "", "[]"]
    assert len(others) > 300
    for other in others:
        (model / RECEIPT).write_text(other)
        assert "Verified" not in verify(model, made, 1)


def test_a_signature_by_an_unknown_key_is_refused(model, made, tmp_path):
    receipt, stranger = Receipt.read(model / RECEIPT), Identity.create(tmp_path / "key")
    receipt.shared["runs"][0]["clients"][0]["public_key"] = stranger.public
    signatures = {"guest 9999": stranger.sign(shared_statement(receipt.shared))}
    Receipt.issue(receipt.shared, signatures, receipt.site, stranger).save_in(model)
    assert f"guest 9999 has signed with the key {stranger.public}, but" in verify(model, made, 1)
    assert "this site trusts none" in flashe("verify", made[0] / "odd/0", status=1)
    assert "trusts no such key" in flashe("verify", made[0] / "odd/0", "--file", sites_in(tmp_path, "7")["7"], status=1)


def test_one_sites_word_is_not_enough_and_nor_is_nobodys(model, made):
    receipt, own = Receipt.read(model / RECEIPT), Identity.load(made[1]["9999"].with_name("site.key"))
    receipt.shared["runs"][0]["aggregator"] = "paillier"
    Receipt.issue(
        receipt.shared, {"guest 9999": own.sign(shared_statement(receipt.shared))}, receipt.site, own
    ).save_in(model)
    assert "only one site has signed" in verify(model, made, 1)
    assert "NOT VERIFIED. The weights match" in verify(made[0] / "unsigned/0", made, 1)


def slowly(client, round_index):
    pause(5 + client / 100)
    return gaussian(client, round_index)


def test_a_client_that_caught_up_signs_the_same_record_of_who_was_in_which_round():
    run = federate(3, 6, update=slowly, intercept=Stall(2, STEPS[0], 1, 2), min_clients=2, pinned=True)
    assert len(run.signatures[0]) == 3
    assert run.signatures[0] == run.signatures[1] == run.signatures[2]
    stretches = run.executors[2].runs[0]["rounds"]
    absent = {index: one["absent"] for one in stretches for index in range(one["first"], one["last"] + 1)}
    assert absent == {
        index: ["host 10001"] * (2 not in one.participants) for index, one in run.records[ARBITER].items()
    }
    assert any(absent.values())
    assert not all(absent.values())


def test_a_round_that_was_given_up_is_on_record():
    run = federate(5, 3, intercept=dies({4}, STEPS[3], 2), min_clients=4, pairwise=True, pinned=True, check=False)
    assert [len(one["absent"]) for one in run.executors[0].runs[0]["rounds"]] == [0, 5, 1]
    assert [len(run.signatures[client]) for client in range(4)] == [4] * 4


def test_the_arbiter_sees_no_signature_and_can_only_withhold_them():
    honest = federate(pinned=True)
    traffic = b"".join(data for *_, data in honest.network.log)
    assert not [one for one in honest.signatures[0].values() if one[:16] in traffic or one[-16:] in traffic]

    def meddle(sender, receiver, message):
        if not isinstance(message, Endorsements):
            return None
        return {0: LOST, 1: Endorsements(message.locked[::-1])}.get(receiver)

    assert [len(one) for _, one in sorted(federate(pinned=True, intercept=meddle).signatures.items())] == [1, 1, 3]


def test_a_client_that_dies_before_it_signs_costs_the_others_only_its_signature():
    def die(sender, receiver, message):
        if sender == 2 and isinstance(message, Endorsement):
            raise Died

    run = federate(pinned=True, intercept=die, check=False)
    assert (list(run.errors), list(run.signatures[0])) == ([2], ["guest 9999", "host 10000"])
