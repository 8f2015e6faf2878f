import pytest
from click.testing import CliRunner

from federatedml import ConfigError
from federatedml.cli._main import main
from federatedml.framework.job import Site

LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{level}: &a{level} [{', '.join([f'*a{level - 1}'] * 9)}]\n" for level in range(1, 11)
)
CHAIN = "a0: &a0 []\n" + "".join(f"a{level}: &a{level} [*a{level - 1}]\n" for level in range(1, 2000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAUGHS + "dag: *a10", "over the limit of 8.00 MB"),
        ("#" * (2**23 + 1), "over the limit of 8.00 MB"),
        ("dag: " + "[" * 5000 + "]" * 5000, "limit of 100 levels"),
        (CHAIN + "dag: *a1999", "limit of 100 levels"),
        ("dag: &self [*self]", "limit of 100 levels"),
        ("dag: 2026-13-45", "YAML"),
    ],
    ids=["aliases of aliases", "long", "nested", "nested by aliases", "endless", "no such date"],
)
def test_job_and_site_files_have_limits(text, message, tmp_path):
    (tmp_path / "file.yaml").write_text(text)
    assert message in CliRunner().invoke(main, ["check", str(tmp_path / "file.yaml")], catch_exceptions=False).output
    with pytest.raises(ConfigError, match=message):
        Site.load(tmp_path / "file.yaml")
