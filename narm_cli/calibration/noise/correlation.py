"""The noise's correlation between voxels, which interpolation and zero-filling bring about.

It is read in the noise subspace, which holds little else.
"""

import numpy as np

from narm_cli.calibration.noise.subspaces import Subspaces, surveyed_rows
from narm_cli.model.correlation import REACH, Correlation
from narm_cli.model.lattice import RowFinder
from narm_cli.model.scan import Scan, sample_signals


def correlation_in(scan: Scan, spaces: Subspaces) -> Correlation:
    """The correlation between voxels in the noise subspace, where there is least fibre.

    With few directions it holds some signal too, so what SH order 2 predicts of that is taken off.
    """
    unit = np.abs(sample_signals(scan)).mean(dtype=np.float64)
    order2, quiet = (
        scan.signal @ (basis / unit).astype(np.float32) for basis in (spaces.order2, spaces.quiet)
    )
    finder, rows = RowFinder(scan.voxels.coordinates, REACH), surveyed_rows(scan)
    energy = np.append(np.sum(order2**2, axis=1), np.nan)
    around = np.nanmean(np.column_stack([energy[finder.faces(rows)], energy[rows]]), axis=1)
    rows = rows[around <= np.median(around)]
    slopes = np.linalg.lstsq(_of_one_fibre(order2[rows]), quiet[rows], rcond=1e-6)[0]
    noise = quiet[rows] - _of_one_fibre(order2[rows]) @ slopes
    # A few voxels with artefacts must not decide.
    most = 2 * np.median(np.linalg.norm(noise, axis=1)) + 1e-12

    def noise_at(rows: np.ndarray) -> np.ndarray:
        noise = quiet[rows] - _of_one_fibre(order2[rows]) @ slopes
        return noise * most / np.maximum(np.linalg.norm(noise, axis=1, keepdims=True), most)

    noise, lags = noise_at(rows), np.zeros((3, REACH))
    for axis, lag in np.ndindex(lags.shape):
        others = finder.at(rows, (lag + 1) * np.eye(3, dtype=int)[[axis]])[:, 0]
        one, other = noise[others >= 0], noise_at(others[others >= 0])
        measured = np.sum(one * other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30)
        # What chance could have given counts for nothing.
        lags[axis, lag] = measured * max(1 - 9 / (one.size * measured**2 + 1e-9), 0)
    return Correlation(lags)


def _of_one_fibre(order2: np.ndarray) -> np.ndarray:
    """Regressors for a fibre's order 4, which is quadratic in its order 2, and a constant."""
    first, second = np.triu_indices(5)
    size = np.linalg.norm(order2, axis=1, keepdims=True) + np.float32(1e-12)
    return np.hstack([order2[:, first] * order2[:, second] / size, np.ones_like(size)]).astype(
        np.float64
    )
