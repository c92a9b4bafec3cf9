"""The kernel cache, tried in fresh processes on a copy of the runtime and two tiny kernels."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import CHECKOUT

INNER = """
from narm_cli.runtime.jit import kernel
OFFSET = {offset}
@kernel
def inner(x):
    return x * {factor} + OFFSET
"""
OUTER = """
import logging
from narm_cli import callee
from narm_cli.runtime.jit import kernel
logging.basicConfig(level=logging.INFO)
@kernel
def outer(x):
    return callee.inner(x)
print(outer(10))
"""


class Install:
    def __init__(self, root):
        self.root, self.package = root, root / "narm_cli"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(CHECKOUT / "narm_cli/runtime", self.package / "runtime", ignore=ignored)
        (self.package / "__init__.py").touch()
        (root / "tmp").mkdir()
        self.write_callee(factor=2, offset=0)

    def write_callee(self, **values):
        (self.package / "callee.py").write_text(INNER.format(**values))

    def start(self):
        variables = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
        variables |= {"HOME": str(self.root / "home"), "TMPDIR": str(self.root / "tmp")}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", OUTER],
            cwd=self.root,
            env=variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, process=None):
        """The kernel's result, and how often compiling was announced."""
        printed, messages = (process or self.start()).communicate()
        assert printed, messages
        return int(printed), messages.count("compiling")


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_compiling_is_announced_once_and_repeated_only_after_a_change(install):
    assert install.run() == (20, 1)
    assert install.run() == (20, 0)
    install.write_callee(factor=3, offset=0)
    assert install.run() == (30, 1)
    install.write_callee(factor=3, offset=1)
    assert install.run() == (31, 1)


def test_eight_first_runs_at_once_then_a_damaged_cache(install):
    processes = [install.start() for _ in range(8)]
    assert [install.run(process)[0] for process in processes] == [20] * 8
    assert install.run() == (20, 0)

    truncated, altered = (install.package / "__pycache__/kernels").iterdir()
    truncated.write_bytes(truncated.read_bytes()[:100])
    altered.write_bytes(altered.read_bytes().replace(b"\x48", b"\x49"))
    assert install.run() == (20, 1)
    assert install.run() == (20, 0)


def test_an_install_and_a_home_that_cannot_be_written(install):
    # A file in the way stops root too, which permissions would not.
    (install.package / "__pycache__").touch()
    (install.root / "home").touch()
    assert install.run() == (20, 1)
    assert install.run() == (20, 0)

    # Code is not loaded from a folder that others may write to, so now no folder is left.
    (private,) = (install.root / "tmp").iterdir()
    private.chmod(0o777)
    assert install.run() == (20, 1)
