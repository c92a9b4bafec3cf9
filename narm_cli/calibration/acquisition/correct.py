"""Fitting the model of the acquisition, and undoing what it finds."""

from dataclasses import dataclass, replace

import numpy as np

from narm_cli.calibration.acquisition.copies import without_copies
from narm_cli.calibration.acquisition.gains import find_gains
from narm_cli.calibration.acquisition.images import Images
from narm_cli.calibration.acquisition.losses import SLIGHT, Judge, Losses
from narm_cli.calibration.acquisition.outliers import outlier_weights
from narm_cli.calibration.acquisition.registration import Motion, register
from narm_cli.calibration.acquisition.resampling import Aligned
from narm_cli.calibration.prediction import TOLERATED_ERROR, SignalPrior, predicted
from narm_cli.calibration.selection import can_spare, like_volumes, usable_voxels
from narm_cli.errors import InputError
from narm_cli.model.exclusions import ranges
from narm_cli.model.gradients import GradientTable
from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import SAMPLED_VOXELS, Scan
from narm_cli.runtime.parallel import serial_blas

_MOST_ROUNDS = 4
_MOST_LOST, _GROSS = 0.4, 0.25
# Under this weight, a volume has next to no say in a weighted fit.
_LEAST_WEIGHT = 0.2


@dataclass(frozen=True, eq=False)
class Correction:
    """The corrected `scan`, and the fit of the `images` that it was made from.

    `weights` has each volume's error over its own, `predicted` each row's number of predicted
    measurements, and `copies` the number of each copied volume with that of its original.
    """

    scan: Scan
    images: Images
    motion: Motion
    losses: Losses
    weights: np.ndarray
    predicted: np.ndarray
    copies: dict[int, int]


@serial_blas()
def correct(scan: Scan) -> Correction:
    """A sound scan is handed back as it is. A voxel with too little left becomes NaN."""
    scan, copies = without_copies(scan)
    count, usable = len(scan.gradients), usable_voxels(scan)
    while True:
        found = _fit(scan)
        lost = _left_out(found.weights, scan.gradients)
        if not lost.any():
            break
        scan = scan.select_volumes(~lost)
        _require_enough_left(
            scan.name, 1 - len(scan.gradients) / count, "of its volumes are damaged"
        )
    lost = found.predicted / len(scan.gradients) + ~found.scan.usable()
    _require_enough_left(scan.name, lost[usable].mean(), "of its measurements are missing")
    return replace(found, copies=copies)


def _require_enough_left(name: str, share: float, what: str) -> None:
    if share > _MOST_LOST:
        raise InputError(
            f"{name}: {share:.0%} {what}, which leaves too little for a sound result. Look at its "
            "images and its mask. --no-repair takes them as they are."
        )


def _require_right_b_values(scan: Scan, gains: np.ndarray, wrong_b: np.ndarray) -> None:
    """A few volumes at another b-value are left out. Of many, none can be told to be right."""
    table = scan.gradients
    for own in like_volumes(table)[1:]:
        if np.sum(wrong_b[own]) > max(_MOST_LOST * len(own) / 2, 3):
            brighter = gains[own] > (gains[own].min() + gains[own].max()) / 2
            raise InputError(
                f"{scan.name}: the volumes listed at b = {table.b_values[own].mean():.0f} "
                f"fall into two groups, and volumes {ranges(table.volume_numbers[own[brighter]])} "
                "(counting from 0) have decayed less than the rest. Correct the b-values, since "
                "two shells seem to be listed as one."
            )


def measure_motion(scan: Scan) -> Motion:
    """What `correct` would undo, if nothing in the scan were lost."""
    return register(Images(scan), SignalPrior.of(_sample(scan), scan.gradients))


def _fit(scan: Scan) -> Correction:
    """Register, and judge the slices. If any were lost, do both again with those predicted."""
    images, sample = Images(scan), _sample(scan)
    prior, losses = SignalPrior.of(sample, scan.gradients), Losses.of_gaps(images)
    suspects, gains, wrong_b = losses, images.log_gains, images.log_gains != 0
    gross = wrong_b.copy()
    for _ in range(2):
        motion = register(images, prior)
        table = motion.turned(scan.gradients, scan.voxels.steps)
        prior = replace(prior, table=table)
        aligned = Aligned(images, motion, prior.precision(sample / np.exp(images.log_gains)))
        aligned.update(losses)
        for _ in range(_MOST_ROUNDS):
            before = np.r_[losses.shares(images), images.log_gains]
            if len(rows := aligned.sound_rows()):
                signal = aligned.signal[rows].astype(np.float64)
                aligned.precision = prior.precision(signal, learnt=0.5)
                gains, odd = find_gains(
                    signal * np.exp(images.log_gains), images.places[rows], prior
                )
                # Lost slices can mimic a wrong b-value until they are found, but not a gross one.
                gross |= odd & (np.abs(gains) > _GROSS)
                wrong_b = gross | odd
            judge = Judge(images, motion, aligned.precision)
            losses = judge.find(aligned.signal, suspects)
            judge.patch(aligned.signal, losses)
            images.log_gains = gains
            aligned.update(losses)
            if np.abs(np.r_[losses.shares(images), gains] - before).max() < SLIGHT:
                break
        if losses.shares(images).max() < SLIGHT and np.ptp(gains) < 5 * TOLERATED_ERROR:
            break
    _require_right_b_values(scan, gains, wrong_b)
    counts = np.count_nonzero(aligned.unknown, axis=1)
    if aligned.signal is not scan.signal:
        hopeless = aligned.hopeless()
        aligned.signal[hopeless], counts[hopeless] = np.nan, 0
        scan = Scan(aligned.signal, scan.voxels, table, scan.name, scan.deviations)
    # A volume that is mostly predicted has no noise, and would make the scan look cleaner.
    weights = outlier_weights(scan, usable, prior) if (usable := scan.usable()).any() else 1
    weights = np.where(wrong_b | (losses.shares(images) > 0.5), 0.01, weights)
    # One that the table cannot spare must not mislead the methods that see no weights.
    if (spoilt := weights < _LEAST_WEIGHT / 2).any() and not can_spare(table, spoilt):
        signal = scan.signal.copy()
        signal[usable] = predicted(
            signal[usable], np.tile(spoilt, (usable.sum(), 1)), aligned.precision
        )
        scan = replace(scan, signal=signal)
    return Correction(scan, images, motion, losses, weights, counts, {})


def _sample(scan: Scan) -> np.ndarray:
    """The signals of some usable voxels, without a zero if there are enough such."""
    rows = sample_of(len(scan.signal), 2 * SAMPLED_VOXELS)
    sample = replace(scan, signal=scan.signal[rows])
    if not (usable := sample.usable()).any():
        sample, usable = scan, scan.usable()
    signal = sample.signal[usable].astype(np.float64)
    whole = signal.all(axis=1)
    return signal[whole] if whole.mean() > 0.1 else signal


def _left_out(weights: np.ndarray, table: GradientTable) -> np.ndarray:
    """The volumes of next to no weight, the worst first, as far as the table can spare them.

    Tensors, responses and the paper's methods see no weights. So in a large shell, a volume is kept
    until its squared error is half that of all the others together.
    """
    sizes = np.bincount(table.shell_of)[table.shell_of]
    lost, least = np.zeros(len(table), bool), np.minimum(_LEAST_WEIGHT, np.sqrt(2 / sizes))
    for volume in np.argsort(weights, kind="stable")[: np.sum(weights < _LEAST_WEIGHT)]:
        lost[volume] = weights[volume] < least[volume]
        lost[volume] &= can_spare(table, lost)
    return lost
