"""Averaging FODs along their fibres: each lobe borrows from the voxels that it points to."""

import numpy as np

from narm_cli.model.lattice import RING, RowFinder
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.parallel import for_chunks
from narm_cli.sphere import grids, harmonics

# The standard deviations of a neighbour's weight, along a lobe and across it, in mean voxel sides.
_ALONG, _ACROSS = 1.2, 0.5


def continue_fibres(fods: np.ndarray, voxels: Voxels, share: float) -> None:
    """Give the neighbours this `share` of each FOD's shape, in place. Its mass stays its own.

    A voxel without lobes gets none, and a neighbour outside the mask counts as the voxel itself.
    """
    lmax = harmonics.degree_in_use(fods)
    if share <= 0 or lmax == 0:
        return
    count = harmonics.coefficient_count(lmax)
    source, finder = fods[:, :count].copy(), RowFinder(voxels.coordinates, 1)
    matrix = share * _weighing(voxels, lmax)

    def work(rows: slice) -> None:
        own = source[rows]
        table = finder.at(rows, np.vstack([RING, -RING]))
        table = np.where(table < 0, np.arange(rows.start, rows.stop)[:, None], table)
        pairs = source[table[:, : len(RING)]] + source[table[:, len(RING) :]]
        mixed = (1 - share) * own + pairs.reshape(len(own), -1) @ matrix
        mixed *= own[:, :1] / np.maximum(mixed[:, :1], np.finfo(np.float32).tiny)
        fods[rows, 1:count] = mixed[:, 1:] * own[:, 1:].any(axis=1, keepdims=True)

    for_chunks(len(fods), 1024, work, "continuing fibres")


def _weighing(voxels: Voxels, lmax: int) -> np.ndarray:
    """From the sums of opposite neighbours' coefficients, side by side, to their weighted mean."""
    axes = grids.icosphere(4)
    steps = RING @ voxels.steps.T / np.cbrt(abs(np.linalg.det(voxels.steps)))
    along = (steps @ axes.T) ** 2
    across = np.sum(steps**2, axis=1, keepdims=True) - along
    logs = -(along / _ALONG**2 + across / _ACROSS**2) / 2
    weights = np.exp(logs - logs.max(axis=0))
    weights /= 2 * weights.sum(axis=0)
    basis = harmonics.basis(axes, lmax)
    back = np.linalg.pinv(basis).T
    return np.vstack([basis.T * weight @ back for weight in weights], dtype=np.float32)
