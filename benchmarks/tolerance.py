"""How far the solver's default tolerance leaves the peaks of real scans from the exact ones.

python -m benchmarks.tolerance
"""

import logging

import click
import numpy as np

from benchmarks.data import cases
from benchmarks.support.tables import markdown, number, publish
from benchmarks.support.workspace import UnavailableError
from narm_cli.calibration.tensors import fit_tensors
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.peaks import find_peaks
from narm_cli.evaluation.scoring import paired_angles

_SCANS = ("philips-brain32", "prisma-repeats/ortho", "mdt-b1k-b2k")
_VOXELS = 15_000
_TIGHT = 2e-5


def _row(name: str) -> list[str]:
    scan = cases.of_real_scan(name).scan
    scan = scan.select_voxels(scan.voxels.central(scan.b0(), _VOXELS))
    usual, tight = (
        find_peaks(fit(scan, options=FitOptions(tolerance=t)).fod) for t in (None, _TIGHT)
    )
    angles = paired_angles(usual, tight)
    white = angles[fit_tensors(scan).fa > 0.25]
    figures = (np.nanmedian(white), np.nanmean(white), np.nanmedian(angles))
    return [f"`{name}`", *(number(value, 2) for value in figures)]


@click.command()
def main() -> None:
    """Fit the middle of each scan twice, and write the table of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    header = ["Scan", "Median, FA > 0.25 (°)", "Mean (°)", "Median, all voxels (°)"]
    try:
        table = markdown(header, map(_row, _SCANS))
    except UnavailableError as error:
        raise click.ClickException(str(error)) from error
    click.echo(table)
    publish("tolerance", table)


if __name__ == "__main__":
    main()
