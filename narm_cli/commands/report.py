"""`narm report`."""

from pathlib import Path
from typing import Any

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command
from narm_cli.commands.parameters import FILE, FOLDER


@click.command("report", cls=Command)
@click.argument("fod", type=FILE)
@parameters.output("The HTML page to write.")
@parameters.mask("those where the FOD is not zero")
@click.option("--dwi", type=FILE, help="The scan, to show its noise and test its gradients.")
@parameters.gradients
@click.option("--maps", type=FOLDER, help="The folder that `narm fit --maps` wrote.")
@parameters.input_basis()
def command(
    fod: Path,
    output: Path,
    mask: Path | None,
    dwi: Path | None,
    maps: Path | None,
    basis: str | None,
    force: bool,
    **gradients: Any,
) -> None:
    """Write a page for quality control of an existing FOD.

    The page needs no network and no other file. It tells what the sidecar records of the fit.
    Only `narm fit --report` can also show the FODs before smoothing.

    \b
    Example:
      narm report fod.nii.gz --dwi dwi.nii.gz -o report.html
    """
    parameters.check_gradient_options(**gradients)
    if any(gradients.values()) and not dwi:
        raise click.UsageError("Gradient files need their scan. Give --dwi too.")

    from narm_cli.io.outputs import Outputs, write_text
    from narm_cli.io.results.maps import map_files
    from narm_cli.io.results.sidecars import sidecar_of
    from narm_cli.io.scans import ScanFiles
    from narm_cli.jobs.report import load_contents
    from narm_cli.report.page import render

    scan_files = ScanFiles(dwi, **gradients) if dwi else None
    inputs = [fod, sidecar_of(fod), mask, *(scan_files.paths() if scan_files else [])]
    inputs += map_files(maps).values() if maps else []
    outputs = Outputs(texts=[output], inputs=inputs, force=force)
    outputs.check()
    page = render(load_contents(fod, mask, basis, scan_files, maps))
    with outputs.writing():
        write_text(output, page)
