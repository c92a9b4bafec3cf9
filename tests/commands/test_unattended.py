"""narm as a whole process, stopped or starved while it writes."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import NARM, contents, narm
from tests.synthetic import synthetic

FIT = ["fit", "dwi.nii.gz", "-o", "fod.nii", "--peaks", "peaks.nii", "--force"]
# The quickest command with several outputs; all commands write in the same way.
SIMULATE = ["simulate", "-o", ".", "--size", "2", "--force"]
# Sends a signal to itself at the second call of an `os` function, when one file is past it.
INTERRUPTED = """
import os, signal, sys
from narm_cli.commands.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
name, number = sys.argv.pop(1), int(sys.argv.pop(1))
function, calls = getattr(os, name), []
def interrupting(*args):
    calls.append(args)
    if len(calls) == 2:
        os.kill(os.getpid(), number)
    return function(*args)
setattr(os, name, interrupting)
main()
"""


@pytest.fixture
def old_run(here):
    """The folder after an earlier run, whose outputs differ from those of `SIMULATE`."""
    narm(*SIMULATE)
    for path in here.iterdir():
        path.write_text("old")
    return contents(here)


def interrupted(function, number):
    command = [sys.executable, "-c", INTERRUPTED, function, str(int(number)), *SIMULATE]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == -number and "Traceback" not in done.stderr
    return done.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_while_writing_leaves_the_old_outputs_and_nothing_else(here, old_run, number):
    assert f"stopped by {number.name}" in interrupted("fsync", number)
    assert contents(here) == old_run


def test_sigkill_while_writing_leaves_the_old_outputs(here, old_run):
    interrupted("fsync", signal.SIGKILL)
    assert {p: data for p, data in contents(here).items() if p.name[0] != "."} == old_run


def test_a_stop_while_renaming_waits_until_all_outputs_are_new(here, old_run):
    interrupted("replace", signal.SIGTERM)
    assert contents(here).keys() == old_run.keys() and b"old" not in contents(here).values()


def test_a_full_disk_leaves_the_old_outputs(here):
    synthetic().save()
    Path("fod.nii").write_text("old")
    old_run = contents(here)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    done = subprocess.run([*NARM, *FIT], preexec_fn=limit_files, capture_output=True, text=True)
    assert done.returncode == 4 and "fod.nii cannot be written" in done.stderr
    assert contents(here) == old_run


def test_plain_logs_and_the_same_bytes_on_any_number_of_threads(here):
    synthetic(shape=(10, 10, 7)).save()
    runs = []
    for threads in ("1", "3"):
        variables = os.environ | {"OMP_NUM_THREADS": threads, "PYTHONHASHSEED": threads}
        done = subprocess.run([*NARM, *FIT], env=variables, capture_output=True, check=True)
        lines = done.stderr.decode().split("\n")[:-1]
        assert lines and all(line.startswith("narm: ") and line.isprintable() for line in lines)
        runs.append(contents(here))
    assert runs[0] == runs[1]
