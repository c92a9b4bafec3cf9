"""`narm mask`."""

from pathlib import Path
from typing import Any

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command
from narm_cli.commands.parameters import FILE


@click.command("mask", cls=Command)
@click.argument("dwi", type=FILE)
@parameters.output("The mask to write.")
@parameters.gradients
@parameters.b0_threshold
def command(
    dwi: Path, output: Path, b0_threshold: float | None, force: bool, **gradients: Any
) -> None:
    """Make a brain mask of a scan.

    It is the mask that --auto-mask uses. Look at it: a strong bias field, a large lesion or a
    specimen other than a brain can mislead it.

    \b
    Example:
      narm mask dwi.nii.gz -o mask.nii.gz
    """
    parameters.check_gradient_options(**gradients)

    from narm_cli.io.scans import ScanFiles
    from narm_cli.jobs.mask import write_mask

    write_mask(ScanFiles(dwi, b0_threshold=b0_threshold, **gradients), output, force=force)
