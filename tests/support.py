"""Helpers that several test modules share."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parent.parent
TEST_DATA = CHECKOUT / "test_data"


def real_scan(name):
    """The folder of a real scan. They are other people's data, kept outside the checkout."""
    folder = Path(os.environ.get("NARM_DATA", CHECKOUT.parent / "shared" / "data")) / name
    if not folder.is_dir():
        pytest.skip(f"the real scan {name} is not in the folder that NARM_DATA names")
    return folder


def require_mrtrix():
    """Skip without MRtrix3, except under CI, where a skip would hide the lost coverage."""
    if shutil.which("mrconvert"):
        return
    if os.environ.get("CI"):
        pytest.fail("MRtrix3 must be installed under CI")
    pytest.skip("MRtrix3 is not installed")


def mrtrix(command, *args):
    """Run an MRtrix3 command, seeded and on one thread, and return its standard output."""
    require_mrtrix()
    program = shutil.which(command)
    done = subprocess.run(
        [program, *map(str, args), "-quiet", "-nthreads", "0"],
        capture_output=True,
        text=True,
        env={**os.environ, "MRTRIX_RNG_SEED": "0"},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
