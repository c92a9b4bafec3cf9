"""The records of a scan's alignment and repairs, read off the fit of its acquisition."""

import logging

import numpy as np
from nibabel.orientations import io_orientation

from narm_cli.calibration.acquisition.correct import Correction
from narm_cli.calibration.acquisition.records import MUCH, Alignment, DamagedSlice, Repairs
from narm_cli.calibration.acquisition.registration import Motion
from narm_cli.calibration.acquisition.series import CAUTION, CLEAR, running_median
from narm_cli.calibration.prediction import TOLERATED_ERROR
from narm_cli.model.gradients import GradientTable
from narm_cli.runtime.messages import note

log = logging.getLogger("narm")

# The spread that harms the FODs, in cells: half a millimetre in an adult's brain.
_LIMIT = 1 / 6


def report_findings(found: Correction, given: GradientTable) -> tuple[Alignment, Repairs]:
    """The records for a scan that came with the table `given`, which are also logged."""
    alignment, name = alignment_of(found.motion, found.scan.gradients, True), found.scan.name
    repairs = _repairs_of(found, given)
    if alignment.causes:
        note("%s: %s", name, alignment.message)
    for sentence, matters in repairs.sentences():
        (log.warning if matters else note)("%s: %s", name, sentence)
    return alignment, repairs


def alignment_of(motion: Motion, table: GradientTable, is_corrected: bool) -> Alignment:
    geometry, limit = motion.geometry, _LIMIT * motion.cell
    if not motion.is_clear and (not motion.deep.all() or CAUTION * motion.error > limit):
        reason = "it is too thin or too small"
        if motion.deep.all():
            reason = "it has too few edges that look the same under every gradient"
        message = f"The scan cannot show whether its volumes are aligned: {reason}."
        return Alignment(verdict="cannot tell", message=message)
    matrices = geometry.in_mm(motion.measured)
    distances = motion.frames.mean(geometry.distances(matrices - np.eye(4)))
    spread = float(np.sqrt(np.mean(geometry.distances(matrices - matrices.mean(axis=0)) ** 2)))
    sizes = {"motion": motion.measured - motion.eddy, "eddy currents": motion.eddy}
    sizes = {cause: np.linalg.norm(poses) for cause, poses in sizes.items()}
    causes = [cause for cause, size in sizes.items() if size > max(sizes.values()) / 5]
    moved = f"by up to {distances.max():.1f} mm, from {' and '.join(causes)}"
    if motion.is_clear and is_corrected:
        verdict = "corrected"
        message = (
            f"The volumes were displaced {moved}. They were moved to the first b=0 volume, and "
            "their gradients turned. Susceptibility distortion remains: that takes FSL's topup."
        )
    elif motion.is_clear and max(spread, distances.max() / CLEAR) > limit:
        verdict = "misaligned"
        message = (
            f"The volumes are misaligned {moved}, which makes false fibres and hides true ones. "
            "Leave out --no-repair to have that corrected."
        )
    else:
        verdict, message, causes = "ok", "The head lay still, so no volume was moved.", []
    pairs = zip(table.volume_numbers.tolist(), distances.round(3).tolist(), strict=True)
    return Alignment(
        verdict=verdict,
        message=message,
        displacements=tuple(pairs),
        spread=round(spread, 3),
        limit=round(limit, 3),
        error=round(motion.error, 3),
        causes=tuple(causes),
    )


def _repairs_of(found: Correction, given: GradientTable) -> Repairs:
    images, losses, table = found.images, found.losses, found.scan.gradients
    numbers, across = table.volume_numbers.tolist(), images.places[:, losses.axis]
    axes, signs = io_orientation(found.scan.voxels.affine).T
    axis = int(np.argmax(axes == losses.axis))
    stored = np.arange(len(losses.slices)) + images.corner[losses.axis]
    stored = stored if signs[axis] > 0 else found.scan.voxels.shape[axis] - 1 - stored

    def listed(shares: np.ndarray, counts: np.ndarray) -> tuple[DamagedSlice, ...]:
        cells = ((int(stored[s]), numbers[v], shares[s, v]) for s, v in np.argwhere(counts))
        return tuple(DamagedSlice(s, v, round(float(x), 3)) for s, v, x in sorted(cells))

    gaps = np.transpose([np.bincount(across[rows], minlength=len(stored)) for rows in losses.gaps])
    shares = gaps / np.maximum(np.bincount(across, minlength=len(stored)), 1)[:, None]
    logs = images.log_gains
    smooth = running_median(logs, 5)
    steps = np.diff(smooth, prepend=smooth[0])
    starts = np.flatnonzero(np.abs(steps) > 2 * TOLERATED_ERROR + CLEAR * np.std(logs - smooth))
    has_b0 = [run.any() for run in np.split(table.is_b0, starts)]
    return Repairs(
        filled_voxels=len(np.unique(np.concatenate(losses.gaps))),
        filled_measurements=int(gaps.sum()),
        slice_axis=axis,
        gaps=listed(shares, shares >= MUCH),
        dropouts=listed(losses.slices, ~np.isnan(losses.slices)),
        much_predicted=round(float(np.mean(found.predicted >= MUCH * len(table))), 4),
        left_out=tuple(np.setdiff1d(given.volume_numbers, numbers).tolist()),
        copies=tuple(found.copies.items()),
        outliers=tuple(table.volume_numbers[found.weights < 1 - MUCH].tolist()),
        run_starts=tuple(numbers[start] for start in starts),
        unconfirmed_starts=tuple(
            numbers[start] for run, start in enumerate(starts) if not all(has_b0[run : run + 2])
        ),
        drift=round(float(np.expm1(smooth[-1] - smooth[0] - steps[starts].sum())), 4),
        gains=tuple(zip(numbers, np.exp(logs).round(4).tolist(), strict=True)) * bool(logs.any()),
    )
