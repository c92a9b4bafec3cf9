"""Where the benchmarks read and write, and how they call MRtrix3."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

from benchmarks import datasets
from narm_cli.io.scans import ScanFiles
from narm_cli.jobs.correct import write_corrected
from narm_cli.runtime.threads import thread_count

CHECKOUT = Path(__file__).resolve().parents[2]
WORK = CHECKOUT / "benchmarks" / "work"
IMAGES = CHECKOUT / "docs" / "images"
CORRECTED = ", corrected"


class UnavailableError(RuntimeError):
    """A benchmark lacks a scan or a program."""


def real_scan(name: str) -> Path:
    """The folder of a real scan. They are other people's data, kept outside the checkout.

    "NAME, corrected" is what `narm correct` makes of it, so that the peers get that gain too.
    """
    if name.endswith(CORRECTED):
        return _corrected(name.removesuffix(CORRECTED))
    folder = datasets.data_folder() / name
    if not folder.is_dir():
        raise UnavailableError(f"There is no {folder}.\n{datasets.set_of(name).instructions()}")
    return folder


@cache
def _corrected(name: str) -> Path:
    source, folder = real_scan(name), WORK / "corrected" / name
    folder.mkdir(parents=True, exist_ok=True)
    mask = next((shutil.copyfile(m, folder / m.name) for m in source.glob("mask.nii.gz")), None)
    write_corrected(
        ScanFiles(source / "dwi.nii.gz", mask=mask), folder / "dwi.nii.gz", (), force=True
    )
    return folder


def mrtrix(
    command: str, *arguments: object, folder: Path, threads: int | None = None, seed: int = 0
) -> None:
    """Run an MRtrix3 command in `folder`, seeded. Zero `threads` makes random draws repeat."""
    program = shutil.which(command)
    if program is None:
        raise UnavailableError(f"{command} is not on the PATH. Install MRtrix3.")
    threads = thread_count() if threads is None else threads
    done = subprocess.run(
        [program, *map(str, arguments), "-force", "-quiet", "-nthreads", str(threads)],
        cwd=folder,
        capture_output=True,
        text=True,
        env={**os.environ, "MRTRIX_RNG_SEED": str(seed)},
    )
    if done.returncode:
        raise RuntimeError(f"{command} failed in {folder}:\n{done.stderr}")
