import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _no_site_settings(tmp_path_factory):
    """Keeps the developer's own site settings out of the tests."""
    empty = tmp_path_factory.mktemp("site") / "site.yaml"
    empty.touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLASHE_SITE", str(empty))
        yield
