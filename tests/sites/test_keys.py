"""`flashe site`: keys and cards."""

import re

import pytest
from click.testing import CliRunner

from federatedml.cli._main import main
from federatedml.framework.job import Site
from federatedml.secureprotol.identity import Identity
from tests.framework.memory import federate
from tests.release.files import unpack


def flashe(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output if status else result.stdout.strip()


def sites_in(folder, *party_ids):
    """Their files, after two commands at each."""
    files = {party_id: folder / party_id / "site.yaml" for party_id in party_ids}
    cards = [flashe("site", "init", party_id, "--file", file) for party_id, file in files.items()]
    for file in files.values():
        flashe("site", "trust", *cards, "--file", file)
    return files


def test_two_commands_a_site_give_a_job_with_pinned_keys(tmp_path):
    sites = dict(enumerate(map(Site.load, sites_in(tmp_path, "9999", "10000", "10001").values())))
    assert all(site.require_encryption for site in sites.values())
    assert (tmp_path / "9999/site.key").stat().st_mode & 0o777 == 0o600
    assert all(executor.plan.is_pinned for executor in federate(sites=sites).executors.values())


def test_any_one_wrong_or_missing_character_in_a_card_is_caught_and_changes_nothing(tmp_path):
    card, file = flashe("site", "init", "10000", "--file", tmp_path / "a/site.yaml"), tmp_path / "b/site.yaml"
    flashe("site", "init", "9999", "--file", file)
    before = file.read_bytes()
    for at, letter in enumerate(card):
        for wrong in ("", "B" if letter == "A" else "A"):
            refusal = flashe("site", "trust", card, card[:at] + wrong + card[at + 1 :], "--file", file, status=1)
            assert "card 2" in refusal
    assert "bare key" in flashe("site", "trust", card.split(":")[2], "--file", file, status=1)
    assert file.read_bytes() == before


def test_a_key_is_replaced_only_when_asked(tmp_path):
    files = sites_in(tmp_path, "9999", "10000")
    old, new = (
        flashe("site", "show", "--file", files["10000"]),
        flashe("site", "init", "10000", "--file", tmp_path / "s"),
    )
    refusal = flashe("site", "trust", new, "--file", files["9999"], status=1)
    assert all(card.split(":")[2] in refusal for card in (old, new))
    assert "is this site" in flashe("site", "trust", new, "--replace", "--file", files["10000"], status=1)
    assert "two different" in flashe("site", "trust", old, new, "--replace", "--file", files["9999"], status=1)
    flashe("site", "trust", new, "--replace", "--file", files["9999"])
    assert Site.load(files["9999"]).trusted_keys["10000"] in new
    assert flashe("site", "init", "10000", "--file", files["10000"]) == old
    assert "already the file of party 10000" in flashe("site", "init", "7", "--file", files["10000"], status=1)


@pytest.mark.parametrize(
    "text",
    [
        "# ours\nprivate_key: old.key  # since May\ntrusted_keys:\n  # the bank\n  7: KEY\nmin_clients: 3\n",
        "# ours\n{private_key: old.key, trusted_keys: {'7': KEY}, privacy: {epsilon: 3, delta: 1e-5}}",
        "\ufeff# ours\r\nprivate_key: old.key\r\nrequire_encryption: yes\r\n",
        "# ours\n  # to come\n",
    ],
)
def test_a_file_that_was_written_by_hand_keeps_its_key_rules_comments_and_mode(text, tmp_path):
    file, key = tmp_path / "site.yaml", Identity.create(tmp_path / "old.key").public
    file.write_text(text.replace("KEY", Identity.create(tmp_path / "7.key").public), newline="")
    file.chmod(0o640)
    before = Site.load(file)
    assert "flashe site init" in flashe("site", "show", "--file", file, status=1)
    assert (key in flashe("site", "init", "9999", "--file", file)) == ("old.key" in text)
    flashe("site", "trust", flashe("site", "init", "8", "--file", tmp_path / "8/site.yaml"), "--file", file)
    after = Site.load(file)
    assert after.trusted_keys.items() > before.trusted_keys.items()
    assert (after.rules, after.privacy, file.stat().st_mode & 0o777) == (before.rules, before.privacy, 0o640)
    assert all(comment.strip() in file.read_text() for comment in re.findall("#.*", text))


def test_a_released_site_file_gets_a_card_for_the_key_that_it_has(tmp_path):
    [file] = unpack("ceiling", tmp_path).rglob("site.yaml")
    before = Site.load(file)
    assert before.identity("9999", {}).public in flashe("site", "init", "9999", "--file", file)
    assert Site.load(file).privacy_colluders == before.privacy_colluders == 2


def test_a_key_that_is_not_the_pinned_one_shows_both(tmp_path):
    files = sites_in(tmp_path, "9999", "10000", "10001")
    flashe(
        "site",
        "trust",
        wrong := flashe("site", "init", "10000", "--file", tmp_path / "s"),
        "--replace",
        "--file",
        files["9999"],
    )
    error = str(federate(sites=dict(enumerate(map(Site.load, files.values()))), check=False).errors[0])
    right = flashe("site", "show", "--file", files["10000"])
    assert f"pins {wrong.split(':')[2]}, and the signer is {right.split(':')[2]}" in error


@pytest.mark.parametrize("text", ["min_clients: 3\nmin_clients: 2", "privacy: {epsilon: 1, delta: 0.1, epsilon: 9}"])
def test_a_key_with_two_values_is_refused(text, tmp_path):
    (file := tmp_path / "site.yaml").write_text(text)
    assert "twice, with different values" in flashe("site", "init", "9999", "--file", file, status=1)


def test_a_key_that_is_only_repeated_is_read_but_not_edited(tmp_path):
    (file := tmp_path / "site.yaml").write_text("min_clients: 3\nmin_clients: 3")
    assert Site.load(file).min_clients == 3
    assert "edit it by hand" in flashe("site", "init", "9999", "--file", file, status=1)
