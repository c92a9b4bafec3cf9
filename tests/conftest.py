import pytest

from narm_cli.runtime.messages import recorded_notes
from tests import support


@pytest.fixture(scope="session")
def real_scan():
    """`real_scan(name)` is the folder of a real scan; the test is skipped without it."""
    return support.real_scan


@pytest.fixture(scope="session")
def mrtrix():
    """`mrtrix(command, *args)` runs MRtrix3; the test is skipped without it."""
    support.require_mrtrix()
    return support.mrtrix


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder that is also the current one, so that tests can use short names."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def notes():
    """The notes that narm makes during the test. `caplog` has only its warnings."""
    with recorded_notes() as made:
        yield made
