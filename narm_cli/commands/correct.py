"""`narm correct`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command

if TYPE_CHECKING:
    from narm_cli.io.scans import ScanFiles


@click.command("correct", cls=Command)
@parameters.output("The corrected scan. Its .bval, .bvec and _motion.tsv are written beside it.")
@parameters.scan_options
@parameters.exclude_volumes
def command(
    scan_files: ScanFiles, output: Path, exclude_volumes: tuple[int, ...], force: bool
) -> None:
    """Correct a scan for motion, eddy currents, gains and lost slices.

    `narm fit` does this by itself. Use this command for tensors and other tools. The whole image
    is written, where its first b=0 volume lies. Volumes that are beyond repair are left out.

    \b
    Example:
      narm correct dwi.nii.gz -o corrected.nii.gz
    """
    from narm_cli.jobs.correct import write_corrected

    write_corrected(scan_files, output, exclude_volumes, force=force)
