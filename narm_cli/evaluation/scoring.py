"""Scores of found peaks against true fibres, or against another set of peaks.

Angles are in degrees, between axes. A score of no voxels at all is NaN.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from narm_cli.model.fod import Peaks
from narm_cli.sphere import grids

MISSED = 90.0
"""The angle to a peak that is not there: as large as an angle between axes can be."""


@dataclass(frozen=True, eq=False)
class CountScores:
    """The paper's scores.

    Attributes:
        confusion: For voxels with 0, 1 and 2 true fibres (rows), the shares in which 0, 1, 2 and
            more peaks were found (columns).
        misclassified: The share of all voxels whose number of peaks is wrong.
        one_fibre_error: The median angle over the correctly counted voxels with one fibre.
        two_fibre_error: The same for two fibres, of the mean angle under the best pairing.
    """

    confusion: np.ndarray
    misclassified: float
    one_fibre_error: float
    two_fibre_error: float


def count_scores(found: Peaks, truth: Peaks) -> CountScores:
    classes = np.minimum(found.counts, 3)
    tally = np.array([np.bincount(classes[truth.counts == n], minlength=4) for n in range(3)])
    correct = found.counts == truth.counts
    angles = paired_angles(found, truth)
    with np.errstate(invalid="ignore"):
        confusion = tally / tally.sum(axis=1, keepdims=True)
    return CountScores(
        confusion,
        float(np.mean(~correct)),
        median(angles[correct & (truth.counts == 1)]),
        median(angles[correct & (truth.counts == 2)]),
    )


def paired_angles(a: Peaks, b: Peaks) -> np.ndarray:
    """Each voxel's mean angle under the best one-to-one pairing of its three largest peaks.

    Peaks left over on one side are ignored. NaN where a side has none.
    """
    angles = angle_table(_three(a.vectors), _three(b.vectors))
    absent = np.isnan(angles)
    pairs = np.minimum(np.sum(~absent.all(axis=2), axis=1), np.sum(~absent.all(axis=1), axis=1))
    # Dearer than three real pairs, so that the best pairing leaves as few peaks out as it can.
    forfeit = 4 * MISSED
    angles[absent] = forfeit
    totals = [angles[:, range(3), order].sum(axis=1) for order in permutations(range(3))]
    total = np.min(totals, axis=0) - forfeit * (3 - pairs)
    return np.divide(np.maximum(total, 0), pairs, out=np.full(len(pairs), np.nan), where=pairs > 0)


def nearest_angles(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each of `vectors` (voxels, n, 3) to the nearest of the same voxel's `others`.

    NaN where the vector is absent, and `MISSED` where the voxel has no others.
    """
    nearest = np.fmin.reduce(angle_table(vectors, others), axis=2, initial=MISSED)
    return np.where(np.isnan(vectors[..., 0]), np.nan, nearest)


def there_and_back(found: Peaks, truth: Peaks, allowed: np.ndarray | None = None) -> np.ndarray:
    """Each voxel's mean angle from true fibres to peaks and back; NaN without a true fibre.

    The way there punishes a missed fibre, and the way back a false peak; each counts half. A voxel
    without peaks costs `MISSED`. The way back leads to the nearest of the vectors `allowed`
    (voxels, n, 3), where fibres too faint to be demanded may be added to the true ones.
    """
    there = _row_means(nearest_angles(truth.vectors, found.vectors))
    back = _row_means(nearest_angles(found.vectors, truth.vectors if allowed is None else allowed))
    return (there + np.nan_to_num(back, nan=MISSED)) / 2


def angle_table(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The angles (voxels, n, m) between two sets of vectors; NaN where either is absent."""
    return np.degrees(grids.angles_between(_unit(vectors), _unit(others)))


def median(values: np.ndarray) -> float:
    """The median of the values that are not NaN."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else float("nan")


def _unit(vectors: np.ndarray) -> np.ndarray:
    vectors = vectors.astype(np.float64)
    with np.errstate(invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _three(vectors: np.ndarray) -> np.ndarray:
    padding = [(0, 0), (0, max(3 - vectors.shape[1], 0)), (0, 0)]
    return np.pad(vectors[:, :3], padding, constant_values=np.nan)


def _row_means(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=1) / np.sum(~np.isnan(values), axis=1)
