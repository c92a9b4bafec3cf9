"""`narm response`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command, command_line
from narm_cli.commands.parameters import FILE

if TYPE_CHECKING:
    from narm_cli.io.scans import ScanFiles


@click.command("response", cls=Command)
@parameters.output("The single-fibre response to write, in MRtrix3's format.")
@parameters.scan_options
@parameters.grad_dev
@click.option(
    "--model",
    type=click.Choice(["fitted", "tensor"]),
    default="fitted",
    show_default=True,
    help="Fit each shell freely, or use the paper's tensor rule.",
)
@parameters.shells
@parameters.exclude_volumes
@parameters.repair
@click.option("--gm", type=FILE, help="Also write grey matter's response.")
@click.option("--csf", type=FILE, help="Also write CSF's response.")
def command(
    scan_files: ScanFiles,
    output: Path,
    model: str,
    shells: tuple[float, ...] | None,
    exclude_volumes: tuple[int, ...],
    repair: bool,
    gm: Path | None,
    csf: Path | None,
    force: bool,
) -> None:
    """Estimate the response functions of a scan.

    `narm fit` does this by itself. Use this command to look at a response, to average it over a
    group, or to give it to MRtrix3.

    \b
    Example:
      narm response dwi.nii.gz --mask mask.nii.gz -o response.txt
    """
    from narm_cli.calibration.calibrate import estimate_response
    from narm_cli.io.outputs import Outputs
    from narm_cli.io.tables.responses import save_responses

    outputs = Outputs(texts=[output, gm, csf], inputs=scan_files.paths(), force=force)
    outputs.check()
    found = estimate_response(
        scan_files.load(exclude_volumes),
        model=model,
        shells=shells,
        tissues=bool(gm or csf),
        repair=repair,
    )
    with outputs.writing():
        save_responses([output, gm, csf], found, command=command_line())
