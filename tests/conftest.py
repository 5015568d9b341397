import pytest
from hypothesis import HealthCheck, settings

import sysidkit as sk
from sysidkit.cli import main
from sysidkit.plugin_system import registry
from systems import record, standard

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def truth():
    return standard()


@pytest.fixture
def data(truth):
    return record(truth)


@pytest.fixture(scope="session")
def fit(truth):
    return sk.identify(record(truth), identifier="ml")


@pytest.fixture
def own_registry(monkeypatch):
    """Registrations and blocks last only for the test."""
    monkeypatch.setattr(registry, "_current", None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run
