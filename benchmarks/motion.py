"""How well narm corrects motion and eddy currents, and what it finds in real scans.

python -m benchmarks.motion [--quick]
"""

import logging
import resource
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import click
import numpy as np
from scipy import ndimage

from benchmarks.data import heads, motion
from benchmarks.data.motion import Movement
from benchmarks.judges.peak_scores import nearest_angles
from benchmarks.support import processes
from benchmarks.support.results import Record
from benchmarks.support.tables import Table, columns
from benchmarks.support.workspace import WORK, mrtrix, real_scan
from narm_cli import FitOptions, FitResult, compare, find_peaks, fit, load_fod, load_scan, save_fod
from narm_cli.calibration.acquisition.correct import correct
from narm_cli.calibration.examination import examined
from narm_cli.evaluation.phantom import with_rician_noise
from narm_cli.io.images.writer import save_image
from narm_cli.io.scans import ScanFiles, save_scan
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.sphere import grids, harmonics

_AS_IT_IS = FitOptions(repair=False)
_MOVED = {
    "Restless": ("prisma-repeats/roll", Movement(motion.restless(21, 11), 0.015)),
    "Calm": ("prisma-repeats/2axis", Movement(motion.restless(21, 12, 0.1, 0.5), 0.005)),
    "Wild": ("prisma-repeats/pitch", Movement(motion.restless(21, 13, 1, 4), 0.03, axis=0)),
    "A slide of 5 mm": ("prisma-repeats/yaw", Movement(motion.sudden(np.arange(21) > 10, 5))),
    "Restless, 5 mm slices": ("tractor-bedpostx", Movement(motion.restless(13, 14), 0.015)),
}
_PROTOCOLS = {
    "b = 1000, 2000": heads.shells((1000, 30), (2000, 30), b0=6),
    "b = 1000, 2000, 3000": heads.shells((1000, 30), (2000, 30), (3000, 30), b0=6),
    "b = 1000, 5000": heads.shells((1000, 20), (5000, 40), b0=1),
    "No shells, to b = 3000": heads.free_form(64),
}
_SNR = 15
_SCANS = (
    *(f"prisma-repeats/{name}" for name in ("ortho", "roll", "yaw", "pitch", "2axis")),
    "tractor-bedpostx", "philips-brain32", "sherbrooke-1.2mm", "sag20-ap", "canon-repeats/ortho",
    "stroke-4mm", "mdt-b1k-b2k", "batman-3shell", "dsi203", "fibercup-b1500-acq1",
    "cat-cord-exvivo",
)  # fmt: skip


def _whole_and_mask(name: str) -> tuple[Scan, np.ndarray]:
    folder = real_scan(name)
    whole = ScanFiles(folder / "dwi.nii.gz").load_whole()
    mask = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz").voxels.mask
    return whole, whole.voxels.take(mask)


def _angle(still: FitResult, other: FitResult) -> float:
    """The median in white matter, from the still scan's main peak to the nearest one."""
    assert still.fractions is not None
    main, peaks = (find_peaks(r.fod).vectors[still.fractions[:, 0] > 0.7] for r in (still, other))
    return float(np.nanmedian(nearest_angles(main[:, :1], peaks)))


def _cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def _by_dipy(scan: Scan) -> Scan:
    """With its default pipeline, which ends in an affine transform, and the gradients turned."""
    from dipy.align import motion_correction
    from dipy.core.gradients import gradient_table, reorient_bvecs

    logging.getLogger("dipy").setLevel(logging.WARNING)
    table, data = scan.gradients, scan.voxels.scatter(scan.signal)
    given = gradient_table(table.b_values, bvecs=table.directions)
    image, affines = motion_correction(data, given, affine=scan.voxels.affine)
    turned = replace(table, directions=reorient_bvecs(given, affines[..., ~table.is_b0]).bvecs)
    return Scan(scan.voxels.take(image.get_fdata(dtype=np.float32)), scan.voxels, turned)


def _real_brains(with_dipy: bool = True) -> Iterator[Record]:
    (folder := WORK / "motion").mkdir(parents=True, exist_ok=True)
    for number, (case, (name, movement)) in enumerate(_MOVED.items()):
        whole, rows = _whole_and_mask(name)
        still, mask = fit(whole.masked(rows), options=_AS_IT_IS), whole.voxels.select(rows)
        moved = motion.moved(whole, mask, movement)
        scans = {"none": moved, "true": motion.undone(moved, mask, movement, whole.gradients)}
        record = {
            "case": case,
            "narm": _angle(still, fit(moved.masked(rows))),
            "error": motion.pose_error(
                correct(moved.masked(rows)), movement.poses(whole.gradients)
            ),
        }
        if with_dipy and number < 2:
            save_scan(folder / "dwi.nii.gz", moved)
            start, scans["dipy"], middle = _cpu_seconds(), _by_dipy(moved), _cpu_seconds()
            processes.narm("correct", "dwi.nii.gz", "-o", "out.nii.gz", folder=folder, threads=2)
            record["time"] = (_cpu_seconds() - middle) / (middle - start)
        yield record | {
            k: _angle(still, fit(s.masked(rows), options=_AS_IT_IS)) for k, s in scans.items()
        }


def _simulated(whole: Scan, result: FitResult, table: GradientTable) -> Scan:
    """A real brain's fibres and tissues under any table: sticks in a hindered tensor, and balls."""
    assert result.fractions is not None
    axes, b = grids.spiral(500), table.b_values
    along = (axes @ table.directions.T) ** 2
    fibre = 0.6 * np.exp(-b * 2e-3 * along) + 0.4 * np.exp(-b * (7e-4 + 8e-4 * along))
    fods = np.maximum(result.fod.coefficients @ harmonics.basis(axes, result.fod.lmax).T, 0) + 1e-9
    signal = result.fractions[:, :1] * (fods / fods.sum(axis=1, keepdims=True)) @ fibre
    signal += result.fractions[:, 1:] @ np.exp(-np.outer([0.8e-3, 3e-3], b))
    b0 = result.fod.voxels.take(whole.voxels.scatter(whole.b0()))[:, None]
    signal *= b0 / np.maximum(result.fractions.sum(axis=1, keepdims=True), 1e-3)
    return Scan(
        whole.voxels.take(result.fod.voxels.scatter(np.float32(signal))), whole.voxels, table
    )


def _shells() -> Iterator[Record]:
    whole, rows = _whole_and_mask("prisma-repeats/ortho")
    result, rng = fit(whole.masked(rows)), np.random.default_rng(0)
    assert result.fractions is not None
    sigma = np.median(whole.b0()[rows][result.fractions[:, 0] > 0.7]) / _SNR
    for seed, (case, (b_values, vectors)) in enumerate(_PROTOCOLS.items()):
        table = GradientTable(vectors, b_values)
        clean, count, errors = _simulated(whole, result, table), len(table), {}
        movements = (
            Movement(motion.restless(count, seed, 0.2, 1), 0.015),
            Movement(np.zeros((count, 6))),
        )
        for key, movement in zip(("moved", "still"), movements, strict=True):
            scan = motion.moved(clean, result.fod.voxels, movement)
            scan = replace(scan, signal=np.float32(with_rician_noise(scan.signal, sigma, rng)))
            errors[key] = motion.pose_error(correct(scan.masked(rows)), movement.poses(table))
        yield {"case": case, **errors}


def _blurred(whole: Scan) -> Scan:
    """Each weighted volume resampled, but left in its place: by a quarter voxel, and back."""
    data, weighted = whole.voxels.scatter(whole.signal), np.flatnonzero(~whole.gradients.is_b0)
    for volume in weighted:
        for shift in (0.25, -0.25):
            data[..., volume] = ndimage.shift(data[..., volume], shift, mode="nearest")
    return replace(whole, signal=np.maximum(whole.voxels.take(data), 0))


def _repeats() -> Iterator[Record]:
    """Every pair of four rescans, in the first's white matter. All ways share one transform."""
    (folder := WORK / "motion-repeats").mkdir(parents=True, exist_ok=True)
    names, ways = ("ortho", "yaw", "roll", "turned"), ("Corrected", "As acquired", "Only resampled")
    for name in names:
        whole, rows = _whole_and_mask(f"canon-repeats/{name}")
        results = [fit(whole.masked(rows))]
        results += [fit(own.masked(rows), options=_AS_IT_IS) for own in (whole, _blurred(whole))]
        for way, result in enumerate(results):
            save_fod(folder / f"{name}-{way}.nii", result.fod)
        save_image(folder / f"{name}-b0.nii", whole.b0()[rows], results[0].fod.voxels)
        save_image(
            folder / f"{name}-white.nii", results[0].fractions[:, 0] > 0.7, results[0].fod.voxels
        )
    found: dict[str, list] = {way: [] for way in ways}
    for first, second in combinations(names, 2):
        images = f"{second}-b0.nii", f"{first}-b0.nii"
        mrtrix(
            "mrregister", *images, "-type", "rigid", "-rigid", "move.txt", folder=folder, threads=0
        )
        for way, figures in enumerate(found.values()):
            onto = "-linear", "move.txt", "-template", images[1], "-reorient_fod", "yes"
            mrtrix(
                "mrconvert", f"{second}-{way}.nii", "-coord", 3, "0:44", "cut.nii", folder=folder
            )
            mrtrix("mrtransform", "cut.nii", "moved.nii", *onto, folder=folder)
            paths = folder / f"{first}-{way}.nii", folder / "moved.nii"
            one, other = (load_fod(path, folder / f"{first}-white.nii") for path in paths)
            both = compare(replace(one, coefficients=one.coefficients[:, :45]), other)
            figures.append((both.median_angle, both.median_hellinger))
    for way, figures in found.items():
        yield dict(
            zip(("way", "angle", "hellinger"), (way, *np.mean(figures, axis=0)), strict=True)
        )


def _scans() -> Iterator[Record]:
    for name in _SCANS:
        mask = (folder := real_scan(name)) / "mask.nii.gz"
        masking = {"mask": mask} if mask.exists() else {"auto_mask": name == "sag20-ap"}
        found = examined(load_scan(folder / "dwi.nii.gz", **masking)).alignment
        yield {
            "scan": name,
            "verdict": ": ".join(filter(None, [found.verdict, " and ".join(found.causes)])),
            "largest": max((mm for _, mm in found.displacements), default=np.nan),
        }


_ANGLES = {"Uncorrected": "none", "DIPY": "dipy", "narm": "narm", "True poses": "true"}
_REAL = {"Movement": "{case}"} | {title: f"{{{key}:.1f}}°" for title, key in _ANGLES.items()}
_REAL |= {"Pose error, mm": "{error:.2f}", "CPU time over DIPY's": "{time:.3f}"}
_SHELLS = {"Protocol": "{case}", "Pose error, mm": "{moved:.2f}", "In a still head": "{still:.2f}"}
_REPEATS = {"Scans": "{way}", "Angle": "{angle:.1f}°", "Hellinger distance": "{hellinger:.3f}"}
_FOUND = {"Scan": "`{scan}`", "Verdict": "{verdict}", "Largest, mm": "{largest:.1f}"}
TABLES = {
    Table("motion-real", columns(_REAL)): _real_brains,
    Table("motion-shells", columns(_SHELLS)): _shells,
    Table("motion-repeats", columns(_REPEATS)): _repeats,
    Table("motion-scans", columns(_FOUND), is_on_a_page=False): _scans,
}


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Only print the errors of narm and the true poses.")
def main(quick: bool) -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    if quick:
        click.echo(columns(_SHELLS)(list(_shells())))
        click.echo(columns(_REAL)(list(_real_brains(with_dipy=False))))
        return
    for table, records in TABLES.items():
        table.update(records())


if __name__ == "__main__":
    main()
