"""The noise's correlation between voxels, which interpolation and zero-filling bring about.

It is read from the signal's *spare* coordinates: those that vary least over the scan, and so hold
little but noise.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.model.correlation import REACH, Correlation
from narm_cli.model.design import isotropic_basis
from narm_cli.model.lattice import RowFinder
from narm_cli.model.scan import Scan, sample_signals
from narm_cli.sphere import harmonics

SURVEYED_VOXELS = 25_000
"""So many voxels show the noise of a scan as well as all do."""

_MOST_SPARE = 8
_FEWEST_VOXELS = 200


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each voxel's coordinates of `degree2` and `degree4`, and its `spare` ones.

    `spread` has up to twenty that range from the quietest of all to the one that varies most.
    All are multiples of one `unit` of the signal.
    """

    degree2: np.ndarray
    degree4: np.ndarray
    spare: np.ndarray
    spread: np.ndarray
    places: np.ndarray
    unit: float


def coordinates_of(scan: Scan) -> Coordinates | None:
    """None if the scan is too small to show any structure."""
    if len(scan.signal) < _FEWEST_VOXELS:
        return None
    table, sample = scan.gradients, sample_signals(scan).astype(np.float64)
    isotropic = isotropic_basis(table)
    heights = isotropic @ (isotropic.T @ sample.mean(axis=0)) * ~table.is_b0
    patterns = harmonics.basis(table.directions, 4)[:, 1:] * heights[:, None]
    rest = np.linalg.qr(np.hstack([isotropic, patterns]), "complete")[0][:, isotropic.shape[1] :]
    # b=0 varies with flow, and denoisers treat it apart.
    others, anisotropic = (
        _by_variance(b * ~table.is_b0[:, None], sample) for b in (rest[:, 5:], rest)
    )
    spare = others[:, : np.clip(others.shape[1] // 3, 1, _MOST_SPARE)]
    spread = anisotropic[:, np.unique(np.linspace(0, anisotropic.shape[1] - 1, 20).astype(int))]
    bases, unit = (rest[:, :5], rest[:, 5:14], spare, spread), np.abs(sample).mean()
    degree2, degree4, spare, spread = (scan.signal @ (b / unit).astype(np.float32) for b in bases)
    return Coordinates(degree2, degree4, spare, spread, scan.voxels.coordinates, float(unit))


def _by_variance(columns: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The `sample`'s principal axes within the span of `columns`, the quietest first."""
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    span = left[:, singular > 0.5]
    return span @ np.linalg.eigh(np.atleast_2d(np.cov(sample @ span, rowvar=False)))[1]


def correlation_in(found: Coordinates) -> Correlation:
    """The correlation of the spare coordinates between voxels, where there is least fibre.

    With few directions they hold some signal too, so what degree 2 predicts of them is taken off.
    """
    finder = RowFinder(found.places, REACH)
    rows = np.arange(0, len(finder), len(finder) // SURVEYED_VOXELS + 1)
    energy = np.append(np.sum(found.degree2**2, axis=1), np.nan)
    around = np.nanmean(np.column_stack([energy[finder.faces(rows)], energy[rows]]), axis=1)
    rows = rows[around <= np.median(around)]
    slopes = np.linalg.lstsq(_of_one_fibre(found.degree2[rows]), found.spare[rows], rcond=1e-6)[0]
    noise = found.spare[rows] - _of_one_fibre(found.degree2[rows]) @ slopes
    # A few voxels with artefacts must not decide.
    most = 2 * np.median(np.linalg.norm(noise, axis=1)) + 1e-12

    def noise_at(rows: np.ndarray) -> np.ndarray:
        noise = found.spare[rows] - _of_one_fibre(found.degree2[rows]) @ slopes
        return noise * most / np.maximum(np.linalg.norm(noise, axis=1, keepdims=True), most)

    noise, lags = noise_at(rows), np.zeros((3, REACH))
    for axis, lag in np.ndindex(lags.shape):
        others = finder.at(rows, (lag + 1) * np.eye(3, dtype=int)[[axis]])[:, 0]
        one, other = noise[others >= 0], noise_at(others[others >= 0])
        measured = np.sum(one * other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30)
        # What chance could have given counts for nothing.
        lags[axis, lag] = measured * max(1 - 9 / (one.size * measured**2 + 1e-9), 0)
    return Correlation(lags)


def _of_one_fibre(degree2: np.ndarray) -> np.ndarray:
    """Regressors for a fibre's degree 4, which is quadratic in its degree 2, and a constant."""
    first, second = np.triu_indices(5)
    size = np.linalg.norm(degree2, axis=1, keepdims=True) + np.float32(1e-12)
    return np.hstack([degree2[:, first] * degree2[:, second] / size, np.ones_like(size)]).astype(
        np.float64
    )
