"""A voxel's contrast: its mean signals at b=0 and under weighting, beside those of white matter.

Nothing here assumes which tissue is the brighter. The tissue prior learns what each contrast means.
"""

import numpy as np
from scipy import ndimage, sparse

from narm_cli.estimators.inputs import FitInputs
from narm_cli.model.voxels import Voxels

# In mm. The coils' bias field is smooth over this Gaussian's standard deviation, and tissue is not.
_BIAS_SCALE = 12.0
# As a share of the response's signal. Under this, a mean is noise.
_LEAST_SIGNAL = 0.02
# No white matter is taken to be more uniform than this, in log units.
_LEAST_SPREAD = 0.01
# The table of contrasts has this many cells along each side, and ends at sinh(3.5) = 17 spreads.
_CELLS, _END = 41, 3.5
# The regression's Gaussian kernel, in cells: a quarter of white matter's spread, near its centre.
_BANDWIDTH = 1.5
# Every contrast also counts as this many voxels of the whole scan's mean.
_PSEUDO_COUNT = 3.0


def log_means(inputs: FitInputs, signals: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The logs (voxels, 2) of the b=0 signal and of the b-weighted mean, over the response's.

    `signals` are in units of the noise. The neighbours in `faces` count for half, which cancels
    most Gibbs ringing.
    """
    design, table, count = inputs.design, inputs.scan.gradients, inputs.design.shell_count
    means = design.synthesis[:count] @ np.column_stack([table.is_b0, table.b_values * ~table.is_b0])
    means /= design.fibres[:count, 0] @ means / np.sqrt(4 * np.pi) * inputs.s0
    logs = signals[:, :count] @ means.astype(np.float32) * inputs.sigma[:, None]
    logs = np.log(np.maximum(logs, _LEAST_SIGNAL))
    return (logs + sum(logs[rows] for rows in faces.T) / faces.shape[1]) / 2


def local_means(values: np.ndarray, weights: np.ndarray, voxels: Voxels) -> np.ndarray:
    """Weighted means of `values` (voxels, n) about each voxel, as smooth as a bias field.

    Far from any weight they tend to the whole scan's.
    """
    sides = np.linalg.norm(voxels.steps, axis=0)
    coarse = np.maximum(_BIAS_SCALE / 2, sides)
    places = ((voxels.coordinates - voxels.coordinates.min(axis=0)) * sides / coarse).T
    nearest = np.rint(places).astype(int)
    shape = nearest.max(axis=1) + 1
    cells = np.ravel_multi_index(tuple(nearest), shape)

    def summed(terms: np.ndarray) -> np.ndarray:
        sums = np.bincount(cells, terms, shape.prod()).reshape(shape)
        return ndimage.gaussian_filter(sums, _BIAS_SCALE / coarse, mode="constant")

    total = summed(weights)
    least = 1e-3 * total.max()
    fields = (
        (summed(weights * column) + least * np.average(column, weights=weights)) / (total + least)
        for column in values.T
    )
    return np.column_stack([_interpolated(field, places) for field in fields])


class ContrastTable:
    """Kernel regression on the `contrasts` (voxels, 2), from the rows in `sample`.

    Contrasts are measured from the centre of the voxels with the most `weights`, in units of their
    spread. The table's cells grow with the distance from there.
    """

    def __init__(self, contrasts: np.ndarray, weights: np.ndarray, sample: slice) -> None:
        centre, whitening = _robust_frame(contrasts[sample], weights[sample])
        stretched = np.arcsinh((contrasts - centre) @ whitening) / _END
        self._places = (np.clip(stretched, -1, 1).T + 1) * (_CELLS // 2)
        self._cells = [_CELLS, 1] @ np.rint(self._places[:, sample]).astype(int)
        count = len(self._cells)
        entries = (np.ones(count, np.float32), (self._cells, np.arange(count)))
        self._members = sparse.csr_array(entries, (_CELLS**2, count))
        self._counts = self._summed(np.ones((count, 1), np.float32)) + _PSEUDO_COUNT

    def regress(self, values: np.ndarray) -> np.ndarray:
        """The mean (cells, n) near each contrast of the sample's `values` (rows, n)."""
        return (self._summed(values) + _PSEUDO_COUNT * values.mean(axis=0)) / self._counts

    def at_sample(self, means: np.ndarray) -> np.ndarray:
        return means[self._cells]

    def everywhere(self, means: np.ndarray) -> np.ndarray:
        """`means` (cells, n) at each voxel's contrast."""
        tables = means.T.reshape(-1, _CELLS, _CELLS)
        return np.column_stack([_interpolated(table, self._places) for table in tables])

    def _summed(self, values: np.ndarray) -> np.ndarray:
        sums = (self._members @ values).reshape(_CELLS, _CELLS, -1)
        smooth = ndimage.gaussian_filter(sums, _BANDWIDTH, mode="constant", axes=(0, 1))
        return smooth.reshape(_CELLS**2, -1) * (2 * np.pi * _BANDWIDTH**2)


def _robust_frame(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the whitening matrix of a Student's t distribution, with 3 degrees of freedom,
    that is fitted to the weighted `points` (n, 2)."""
    own = weights
    for _ in range(5):
        centre = np.average(points, axis=0, weights=own)
        covariance = np.cov(points.T, aweights=own, bias=True) + _LEAST_SPREAD**2 * np.eye(2)
        whitening = np.linalg.cholesky(np.linalg.inv(covariance))
        own = weights / (3 + np.sum(((points - centre) @ whitening) ** 2, axis=1))
    return centre, whitening


def _interpolated(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(table, places, np.float32, order=1, mode="nearest")
