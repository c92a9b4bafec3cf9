"""What the smoothing loop knows about each voxel."""

from dataclasses import dataclass, fields

import numpy as np

from narm_cli.smoothing.neighbours import Neighbours, padded, weighted_sums


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Signals after smoothing, one row per voxel.

    Attributes:
        signals: Float32 coordinates, `padded`.
        variances: The noise variance left in each coordinate.
        neighbours: The effective number of voxels smoothed, 1/Σw².
    """

    signals: np.ndarray
    variances: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def unsmoothed(cls, signals: np.ndarray, variances: np.ndarray) -> "Smoothed":
        return cls(padded(signals), variances.astype(np.float32), np.ones(len(signals), np.float32))

    def take(self, rows: np.ndarray | slice) -> "Smoothed":
        return Smoothed(*(getattr(self, field.name)[rows] for field in fields(self)))

    def put(self, rows: np.ndarray | slice, values: "Smoothed") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(values, field.name)

    def copy(self) -> "Smoothed":
        return Smoothed(*(getattr(self, field.name).copy() for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Estimates:
    """The state after one step.

    Attributes:
        smoothed: The signals behind the estimates.
        shapes: What voxels are compared by: a rough FOD's SH coefficients, or a signal.
        isotropic: The voxels that the paper's first criterion has frozen.
        nearest: The distance to the most similar face neighbour (MNN-Dist); NaN for a voxel
            that has none or is isotropic.
    """

    smoothed: Smoothed
    shapes: np.ndarray
    isotropic: np.ndarray
    nearest: np.ndarray

    def copy(self) -> "Estimates":
        arrays = (self.shapes, self.isotropic, self.nearest)
        return Estimates(self.smoothed.copy(), *(array.copy() for array in arrays))


def weighted_mean(data: Smoothed, neighbours: Neighbours) -> Smoothed:
    """The paper's smoothing: the local constant fit, and the noise that is left in it."""
    table, weights = neighbours.table, neighbours.weights
    squares = weights * weights
    variances = np.einsum("cm,cm->c", squares, data.variances[table])
    return Smoothed(weighted_sums(data.signals, table, weights), variances, 1 / squares.sum(axis=1))
