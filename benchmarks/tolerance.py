"""How far the solver's default tolerance leaves the peaks of real scans from the exact ones.

python -m benchmarks.tolerance
"""

import logging

import click
import numpy as np

from benchmarks.data import cases
from benchmarks.judges.tensors import fit_tensors
from benchmarks.support.results import Record
from benchmarks.support.tables import Table, columns
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.peaks import find_peaks
from narm_cli.evaluation.scoring import paired_angles

_SCANS = ("philips-brain32, corrected", "prisma-repeats/ortho", "mdt-b1k-b2k")
_VOXELS = 15_000
_TIGHT = 2e-5


def _record(name: str) -> Record:
    scan = cases.of_real_scan(name).scan
    scan = scan.select_voxels(scan.voxels.central(scan.b0(), _VOXELS))
    usual, tight = (
        find_peaks(fit(scan, options=FitOptions(tolerance=t)).fod) for t in (None, _TIGHT)
    )
    angles = paired_angles(usual, tight)
    white = angles[fit_tensors(scan).fa > 0.25]
    figures = {"median": np.nanmedian(white), "mean": np.nanmean(white)}
    return {"scan": name, **figures, "median_of_all": np.nanmedian(angles)}


_COLUMNS = {
    "Scan": "`{scan}`",
    "Median, FA > 0.25 (°)": "{median:.2f}",
    "Mean (°)": "{mean:.2f}",
    "Median, all voxels (°)": "{median_of_all:.2f}",
}
TABLE = Table("tolerance", columns(_COLUMNS))
TABLES = (TABLE,)


@click.command()
def main() -> None:
    """Fit the middle of each scan twice, and write the table of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    TABLE.update(map(_record, _SCANS))


if __name__ == "__main__":
    main()
