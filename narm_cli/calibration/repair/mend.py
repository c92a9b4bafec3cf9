"""Mending a scan before it is measured: patching its volumes, and judging each as a whole."""

import logging
from dataclasses import replace

import numpy as np

from narm_cli.calibration.copies import without_copies
from narm_cli.calibration.repair.outliers import Scales, outlier_weights
from narm_cli.calibration.repair.patches import patched
from narm_cli.calibration.repair.record import MUCH, Repairs, SplitShell
from narm_cli.calibration.selection import among_peers, can_spare
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import note

log = logging.getLogger("narm")

# Under this weight, a volume has next to no say in a weighted fit.
_LEAST_WEIGHT = 0.2


def repaired(scan: Scan, usable: np.ndarray) -> tuple[Scan, Repairs, np.ndarray]:
    """A mended copy of the scan, what was done, and the weight of each volume that is left.

    A sound scan is handed back as it is. `usable` is the scan's. A voxel with too little left
    becomes NaN, so that it is skipped.
    """
    given, (scan, copies) = scan, without_copies(scan)
    split: tuple[SplitShell, ...] = ()
    while True:
        mended, repairs, weights = scan, Repairs(), np.ones(len(scan.gradients))
        if (found := patched(scan, usable if scan is given else scan.usable())) is None:
            break
        mended, repairs = found.scan, found.repairs
        if not (judged := usable if mended is given else mended.usable()).any():
            break
        weights = outlier_weights(Scales.of(mended, judged), scan.gradients)
        # Those that are wrong as measured go first, since they make sound ones look like dropouts.
        lost = _left_out(np.where(found.predicted < MUCH, weights, 1), scan.gradients)
        if not lost.any():
            # A volume that is mostly predicted has no noise, and would make the scan look cleaner.
            lost = _left_out(weights * (found.predicted < 0.5), scan.gradients)
        # Only a majority can tell what is wrong.
        if not lost.any() or 2 * np.sum(~lost) <= len(given.gradients) - len(copies):
            break
        # The rest is mended anew, since those volumes had a part in its gains and predictions.
        scan = scan.select_volumes(~lost)
        split = split or repairs.split_shells
    numbers = scan.gradients.volume_numbers
    repairs = replace(
        repairs,
        left_out=tuple(np.setdiff1d(given.gradients.volume_numbers, numbers).tolist()),
        copies=tuple(copies.items()),
        outliers=tuple(numbers[weights < 1 - MUCH].tolist()),
        split_shells=split or repairs.split_shells,
    )
    for sentence, matters in repairs.judged_sentences():
        (log.warning if matters else note)("%s: %s", scan.name, sentence)
    return mended, repairs, weights


def with_noise(weights: np.ndarray, of_noise: np.ndarray, table: GradientTable) -> np.ndarray:
    """The `weights` for outliers joined with those `of_noise`. An outlier's error includes its
    noise, so a volume that is noisier than its peers does not pay for that twice."""
    paid = np.minimum(of_noise / among_peers(of_noise, table), 1)
    return of_noise * np.minimum(weights / paid, 1)


def _left_out(weights: np.ndarray, table: GradientTable) -> np.ndarray:
    """The volumes of next to no weight, the worst first, as far as the table can spare them.

    Tensors, responses and the paper's methods see no weights. So in a large shell, a volume is kept
    until its squared error is half that of all the others together.
    """
    sizes = np.bincount(table.shell_of)[table.shell_of]
    lost, least = np.zeros(len(table), bool), np.minimum(_LEAST_WEIGHT, np.sqrt(2 / sizes))
    for volume in np.argsort(weights, kind="stable"):
        if weights[volume] < least[volume]:
            lost[volume] = True
            lost[volume] = can_spare(table, lost)
    return lost
