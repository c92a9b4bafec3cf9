import pytest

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
