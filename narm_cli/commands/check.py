"""`narm check`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command, print_fields, print_result
from narm_cli.errors import InputError

if TYPE_CHECKING:
    from narm_cli.io.scans import ScanFiles

_NO_SHELLS = "; too many or too wide for shells, so b is modelled smoothly"


@click.command("check", cls=Command)
@parameters.scan_options
@parameters.exclude_volumes
@parameters.as_json
def command(
    scan_files: ScanFiles, exclude_volumes: tuple[int, ...], as_json: bool, force: bool
) -> None:
    """Show how narm reads a scan, and test its gradient table and its alignment.

    The table's test asks whether its rows are in the order of the volumes, and under which flip or
    swap of its axes the fibres of neighbouring voxels line up. Its verdict is "ok", "suspect" or
    "cannot tell". Motion and eddy currents are measured in mm, and the alignment is "ok",
    "corrected" if a fit would move volumes, or "cannot tell". Nothing is written.
    The exit code is 3 if a fit would be refused.

    \b
    Example:
      narm check dwi.nii.gz --mask mask.nii.gz
    """
    from narm_cli.io.results.sidecars import to_json
    from narm_cli.jobs.check import check_scan

    found, refusals = check_scan(scan_files, exclude_volumes)
    if as_json:
        print_result(to_json(found))
    else:
        print_fields(_in_words(found))
    if refusals:
        raise InputError(f"A fit would be refused. {refusals[0]}")


def _in_words(found: dict[str, Any]) -> dict[str, str]:
    shape = " x ".join(map(str, found["shape"]))
    sides = " x ".join(f"{side:.3g}" for side in found["voxel_size"])
    shells = (f"b={shell['b']:.0f} ({shell['volumes']})" for shell in found["shells"])
    repairs = [sentence for sentence, _ in found["repairs"].sentences()]
    return {
        "grid": f"{shape} voxels of {sides} mm, stored as {found['axes']}",
        "voxels to fit": str(found["voxels"]),
        "shells (volumes)": ", ".join(shells) + ("" if found["has_shells"] else _NO_SHELLS),
        "distinct directions": str(found["distinct_directions"]),
        "noise": f"median sigma {found['sigma']:.4g}, SNR {found['snr']:.1f} at b=0",
        "preprocessing": found["noise"]["message"],
        "repairs": " ".join(repairs) or "None is needed.",
        "SH order fitted": str(found["lmax"]),
        "gradient table": "{0.verdict}: {0.message}".format(found["gradient_check"]),
        "alignment": "{0.verdict}: {0.message}".format(found["alignment"]),
    }
