"""How steady the fitted responses are across repeats, noise and hard scans.

python -m benchmarks.responses
"""

import logging
from collections.abc import Iterator

import click
import numpy as np

from benchmarks.data import hard_scans, heads
from benchmarks.judges.tensors import fit_tensors
from benchmarks.support.results import Record
from benchmarks.support.tables import Table, columns, formed
from benchmarks.support.workspace import real_scan
from narm_cli.calibration.calibrate import estimate_response
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.peaks import find_peaks
from narm_cli.io.scans import load_scan
from narm_cli.model.response import Response, zonal_transform
from narm_cli.model.scan import Scan

_REPEATS = [f"prisma-repeats/{name}" for name in ("ortho", "roll", "yaw", "pitch", "2axis")]
_NOISED = (
    _REPEATS[0],
    "mdt-b1k-b2k",
    "batman-3shell",
    "philips-brain32, corrected",
    "dsi203",
    "stroke-4mm",
)
_WHITE_MATTER_FA = 0.3
_LOW_SNR, _DRAWS, _SLICES = 6, 3, 8


def _scan(name: str) -> Scan:
    folder = real_scan(name)
    mask = folder / "mask.nii.gz"
    scan = load_scan(folder / "dwi.nii.gz", mask=mask if mask.exists() else None)
    return scan.select_voxels(scan.usable())


def _white(scan: Scan) -> np.ndarray:
    return fit_tensors(scan).fa > _WHITE_MATTER_FA


def _first_peak(scan: Scan, where: np.ndarray) -> float:
    heights = np.linalg.norm(find_peaks(fit(scan).fod).vectors[where, 0], axis=1)
    return float(np.median(np.nan_to_num(heights)))


def _shares(scan: Scan) -> np.ndarray:
    fractions = fit(scan).fractions
    assert fractions is not None
    totals = fractions.sum(axis=1, keepdims=True)
    return fractions / np.where(totals > 0, totals, np.nan)


def _shape(response: Response) -> np.ndarray:
    """Orders 2 and 4 over order 0, at the highest b-value."""
    return np.abs(response.coefficients[-1, 1:3]) / response.coefficients[-1, 0]


def _found(scan: str, measure: str, form: str, *figures: float) -> Record:
    """The `form` names the `figures` a, b and c."""
    return {
        "scan": scan,
        "measure": measure,
        "form": form,
        **dict(zip("abc", figures, strict=False)),
    }


def _scale() -> Iterator[Record]:
    retention, density = [], []
    for scan in map(_scan, _REPEATS):
        result = fit(scan)
        means = result.responses.wm.coefficients[:, 0]
        retention.append(means[1] / means[0])
        density.append(result.fod.coefficients[_white(scan), 0].mean())
    spans = {"The response's weighted mean over its b=0": retention, "Mean l=0 term": density}
    for measure, values in spans.items():
        figures = min(values), max(values), np.ptp(values) / np.mean(values)
        yield _found("The five `prisma-repeats`", measure, "{a:.3f} to {b:.3f}: {c:.1%}", *figures)

    slab = hard_scans.slab(_scan(_REPEATS[0]), _SLICES)
    white = _white(slab)
    growth = _first_peak(hard_scans.with_moved_b0(slab), white) / _first_peak(slab, white) - 1
    name = "A slab whose only b=0 is off by a voxel"
    yield _found(name, "Change of the first peak", "{a:+.1%}", growth)

    cord = hard_scans.cord_in_its_canal()
    scan = cord.scan()
    peak = _first_peak(scan, scan.voxels.take(cord.labels) == heads.ONE_FIBRE)
    name = "A cord in CSF five times as bright"
    yield _found(name, "First peak", "{a:.2f}", peak)

    head = hard_scans.sum_of_squares(heads.head(heads.shells((3000, 60))), 4, 40)
    scan = head.scan()
    shares, labels = _shares(scan), scan.voxels.take(head.labels)
    kinds = (heads.ONE_FIBRE, heads.GREY, heads.FLUID)
    own = [shares[labels == label, column].mean() for column, label in enumerate(kinds)]
    name = "Four channels' sum of squares, b=3000"
    yield _found(name, "Own share of white, grey, CSF", "{a:.2f}, {b:.2f}, {c:.2f}", *own)


def _noise() -> Iterator[Record]:
    for name in _NOISED:
        scan = _scan(name)
        clean, noisy = _shape(estimate_response(scan).wm), hard_scans.at_snr(scan, _LOW_SNR, _DRAWS)
        changes = np.array([_shape(estimate_response(one).wm) for one in noisy]) / clean - 1
        slabs = [hard_scans.slab(one, _SLICES) for one in (scan, noisy[0])]
        # A coronal slab or a narrow crop is small as it is.
        slabs = slabs if len(scan.signal) > 50_000 else [scan, noisy[0]]
        before, after = (np.nanmean(_shares(one)[_white(slabs[0]), 0]) for one in slabs)
        yield {
            "scan": name,
            **dict(zip(("two", "four"), clean, strict=True)),
            **dict(zip(("change_two", "change_four"), changes.mean(axis=0), strict=True)),
            "worst": max(changes.ravel(), key=abs),
            "before": before,
            "after": after,
        }


def _faint() -> Iterator[Record]:
    wm = estimate_response(_scan(name := "sherbrooke-1.2mm")).wm
    (two, four), least = _shape(wm), (wm.coefficients[-1] @ zonal_transform()[0]).min() / wm.s0
    yield {"scan": name, "two": two, "four": four, "ratio": four / two, "least": least}


_SHAPE_COLUMNS = {"Scan": "`{scan}`", "Orders 2, 4": "{two:.3f}, {four:.3f}"}
_NOISE_COLUMNS = _SHAPE_COLUMNS | {
    "Their change": "{change_two:+.0%}, {change_four:+.0%}",
    "Worst draw": "{worst:+.0%}",
    "White-matter fraction": "{before:.2f} → {after:.2f}",
}
_FAINT_COLUMNS = _SHAPE_COLUMNS | {
    "Order 4 over order 2": "{ratio:.2f}",
    "Signal along the fibre, over b=0": "{least:.2f}",
}
TABLES = {
    Table("responses-scale", formed(["Scan", "Measure", "Found"], ["scan", "measure"])): _scale,
    Table("responses-noise", columns(_NOISE_COLUMNS)): _noise,
    Table("responses-faint", columns(_FAINT_COLUMNS), is_on_a_page=False): _faint,
}


@click.command(help=__doc__)
def main() -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    for table, records in TABLES.items():
        table.update(records())


if __name__ == "__main__":
    main()
