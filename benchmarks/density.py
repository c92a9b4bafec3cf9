"""Whether white matter's fibre density stays the same when noise is added to a real scan.

    python -m benchmarks.density

Each tool keeps the responses that it found in the scan as it is, and nothing is normalised.
"""

import logging
from dataclasses import replace

import click
import numpy as np

from benchmarks.data import cases
from benchmarks.judges.tensors import fit_tensors
from benchmarks.peers import mrtrix as peers
from benchmarks.support.results import Record
from benchmarks.support.tables import Table, columns
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.evaluation.phantom import with_rician_noise

_SCANS = (
    "prisma-repeats/ortho",
    "philips-brain32, corrected",
    "mdt-b1k-b2k",
    "batman-3shell",
    "stroke-4mm",
)
_SNRS = (25, 15)
_TOOLS = {"narm": "narm", "MRtrix3": "mrtrix"}
_WHITE_MATTER_FA, _JUDGED = 0.3, 1000
_RAW_UNITS = FitOptions(normalise="none")


def _record(name: str) -> Record:
    case = cases.of_real_scan(name)
    b0, white = case.scan.b0(), fit_tensors(case.scan).fa > _WHITE_MATTER_FA
    white &= b0 > np.median(b0[white]) / 2
    case = replace(
        case,
        name=f"density-{name.replace('/', '-')}",
        judged=cases.at_most(white, _JUDGED),
        erosion=3 * (len(b0) > 30_000),
    )
    clean = fit(case.scan, options=_RAW_UNITS)
    case = replace(case, responses=peers.responses_of(case, "dhollander"), name=f"{case.name}-fits")
    level, sigma = np.median(b0[white]), np.median(clean.noise[white])

    def densities(case: cases.Case) -> np.ndarray:
        ours = fit(case.scan, clean.responses, _RAW_UNITS).fod.coefficients[white, 0]
        theirs = peers.msmt(case, "true", 8).fod.coefficients[case.judged, 0]
        return np.array([ours.mean(), theirs.mean()])

    before, changes = densities(case), np.full((len(_SNRS), 2), np.nan)
    for change, snr in zip(changes, _SNRS, strict=True):
        if (variance := (level / snr) ** 2 - sigma**2) > 0:
            noisy = with_rician_noise(
                case.image.signal, np.sqrt(variance), np.random.default_rng(0)
            )
            image = replace(case.image, signal=noisy.astype(np.float32))
            change[:] = densities(replace(case, image=image)) / before - 1
    keys = (f"{tool}_{snr}" for tool in _TOOLS.values() for snr in _SNRS)
    record = {"scan": name, "shells": len(case.scan.gradients.shells) - 1, "snr": level / sigma}
    return record | dict(zip(keys, changes.T.ravel(), strict=True))


TABLE = Table(
    "density",
    columns(
        {"Scan": "`{scan}`", "Shells": "{shells}", "Own SNR": "{snr:.0f}"}
        | {f"{t}, SNR {snr}": f"{{{key}_{snr}:+.1%}}" for t, key in _TOOLS.items() for snr in _SNRS}
    ),
)
TABLES = (TABLE,)


@click.command(help=__doc__)
def main() -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    TABLE.update(map(_record, _SCANS))


if __name__ == "__main__":
    main()
