"""Mending a scan before it is measured: unequal gains, dropouts and missing measurements."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from narm_cli.calibration.prediction import SignalPrior, predicted
from narm_cli.calibration.repair import missing
from narm_cli.calibration.repair.dropouts import Dropouts, find_dropouts, slices_of
from narm_cli.calibration.repair.gains import Gains, find_gains
from narm_cli.calibration.repair.record import DamagedSlice, Repairs
from narm_cli.model.gradients import FEWEST_DIRECTIONS, GradientTable
from narm_cli.model.scan import Scan
from narm_cli.runtime.rows import for_rows

log = logging.getLogger("narm")

_SAMPLED_VOXELS = 4000
# No measurement is this many times the brightest of those.
_ABSURD = 100
# Fewer sound voxels cannot show what the scan should look like.
_FEWEST_VOXELS = 10
# Nor can fewer volumes beyond those that isotropic signal takes.
_FEWEST_CONTRASTS = 6
# A slice is listed for a volume in which it lacks this share of its voxels.
_LISTED_SHARE = 0.1
# A volume that is predicted in more of its voxels is left out: having no noise of its own, it would
# make the scan look cleaner than it is.
_LOST_VOLUME = 2 / 3


@dataclass(frozen=True, eq=False)
class _Damage:
    """`zeros` says for each voxel how far its zeros count as missing, and is negative for a
    voxel that cannot be fitted in any case. `lacking` voxels have something missing."""

    lacking: np.ndarray
    zeros: np.ndarray
    gains: Gains
    dropouts: Dropouts


def repaired(scan: Scan, usable: np.ndarray) -> tuple[Scan, Repairs]:
    """A mended copy of the scan, and what was done. A sound scan is handed back as it is.

    `usable` is the scan's. A voxel with too little left becomes NaN, so that it is skipped.
    """
    gapped = missing.gapped(scan)
    if usable.sum() < _FEWEST_VOXELS:
        return scan, Repairs()
    whole = _preferred(usable, ~gapped)
    sample = _sample(scan, whole)
    prior = SignalPrior.of(sample, scan.gradients)
    spectrum = prior.log_spectrum()
    if len(spectrum.variances) < _FEWEST_CONTRASTS:
        return scan, Repairs()

    zeros, rows = np.where(usable, 0.0, -1.0), np.flatnonzero(gapped)
    rows = rows[usable[rows] | missing.worth_filling(scan, rows, _ABSURD * np.abs(sample).max())]
    if len(rows):
        level = np.quantile(np.abs(sample[:, ~scan.gradients.is_b0]).mean(axis=1), 0.75)
        zeros[rows] = missing.missing_weights(scan, rows, prior.precision(sample), level or 1.0)
    lacking = (zeros > 0) | ((zeros == 0) & ~usable)

    stacks = slices_of(scan, np.flatnonzero(_preferred(usable, ~lacking)))
    halves = [half for slices in stacks for half in slices.halves()]
    gains = find_gains(stacks[-1].overall(), halves, scan.gradients.is_b0, spectrum)
    dropouts = find_dropouts(stacks, gains.factors, spectrum)
    if dropouts.weights.any():
        slices = dropouts.undone(stacks[dropouts.axis])
        gains = find_gains(slices.overall(), slices.halves(), scan.gradients.is_b0, spectrum)
    elif not (lacking.any() or np.ptp(gains.factors)):
        return scan, Repairs()

    sound = whole & ~lacking & ~dropouts.touch(scan)
    if sound.sum() >= _FEWEST_VOXELS:
        precision = prior.learnt_precision(_sample(scan, sound) / gains.factors)
    else:
        precision = prior.precision(sample / gains.factors)
    mended, repairs = _mended(scan, _Damage(lacking, zeros, gains, dropouts), precision)
    for sentence in repairs.sentences():
        log.warning("%s: %s --no-repair turns this off.", scan.name, sentence)
    return mended, repairs


def _preferred(usable: np.ndarray, better: np.ndarray) -> np.ndarray:
    """The `usable` voxels that are `better`, unless those are too few."""
    return usable & better if np.sum(usable & better) >= _FEWEST_VOXELS else usable


def _sample(scan: Scan, voxels: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(voxels)
    return scan.signal[rows[:: len(rows) // _SAMPLED_VOXELS + 1]].astype(np.float64)


def _mended(scan: Scan, damage: _Damage, precision: np.ndarray) -> tuple[Scan, Repairs]:
    dropouts, table = damage.dropouts, scan.gradients
    signal = scan.signal / damage.gains.factors.astype(np.float32)
    slice_of = scan.voxels.index[dropouts.axis]
    in_dropout = dropouts.touch(scan) & (damage.zeros >= 0)
    filled = np.zeros(len(signal), bool)

    def absent(rows: np.ndarray) -> np.ndarray:
        own = scan.signal[rows]
        return np.where(np.isnan(own), 1, (own == 0) * damage.zeros[rows, None])

    def mend(rows: np.ndarray) -> None:
        lacking = absent(rows)
        weights = np.maximum(lacking, dropouts.weights[slice_of[rows]])
        # A dropout still holds some of its signal, so it never costs a voxel.
        weights = np.where(missing.enough_left(weights > 0, table)[:, None], weights, lacking)
        own = np.nan_to_num(signal[rows])
        own += weights * (np.maximum(predicted(own, weights > 0, precision), 0) - own)
        hopeless = ~missing.enough_left(lacking > 0.5, table) & (lacking > 0.5).any(axis=1)
        own[hopeless] = np.nan
        signal[rows], filled[rows] = own, lacking.any(axis=1) & ~hopeless

    for_rows(np.flatnonzero(damage.lacking | in_dropout), 1024, mend, "repairing")

    counts, rows = np.zeros(dropouts.weights.shape, int), np.flatnonzero(filled)
    for part in np.array_split(rows, len(rows) // 4096 + 1):
        np.add.at(counts, slice_of[part], absent(part) > 0)
    sizes = np.bincount(slice_of, minlength=len(counts))
    shares = counts / np.maximum(sizes, 1)[:, None]
    numbers = table.volume_numbers.tolist()

    def listed(shares: np.ndarray) -> tuple[DamagedSlice, ...]:
        cells = np.argwhere(shares).tolist()
        return tuple(DamagedSlice(s, numbers[v], round(float(shares[s, v]), 3)) for s, v in cells)

    lost = counts.sum(axis=0) + sizes @ dropouts.weights > _LOST_VOLUME * sizes.sum()
    lost &= _can_spare(table, lost)
    gains = damage.gains
    changed = np.ptp(gains.factors) > 0
    return replace(scan, signal=signal).select_volumes(~lost), Repairs(
        filled_voxels=len(rows),
        filled_measurements=int(counts.sum()),
        slice_axis=dropouts.axis,
        gaps=listed(shares * (shares >= _LISTED_SHARE)),
        dropouts=listed(dropouts.losses),
        left_out=tuple(table.volume_numbers[lost].tolist()),
        run_starts=tuple(numbers[step] for step in gains.steps),
        drift=round(gains.drift, 4),
        gains=tuple(zip(numbers, gains.factors.round(4).tolist(), strict=True)) if changed else (),
    )


def _can_spare(table: GradientTable, volumes: np.ndarray) -> bool:
    """Whether the table keeps its shells, and enough directions, without these volumes."""
    if not volumes.any() or volumes.all():
        return False
    rest = table.select(~volumes)
    same = len(rest.shells) == len(table.shells) and rest.has_shells == table.has_shells
    return same and rest.distinct_directions >= FEWEST_DIRECTIONS
