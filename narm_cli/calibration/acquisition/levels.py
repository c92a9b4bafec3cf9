"""The images at a coarser resolution, and the points at which they are compared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from narm_cli.calibration.acquisition.images import filtered, reduction, spline_at
from narm_cli.model.lattice import RowFinder

# Along an axis of fewer cells there is no slope to measure.
THINNEST = 5


@dataclass(frozen=True, eq=False)
class Level:
    """`images` (frames, X, Y, Z) of cells that are so many voxels wide, `factors`, and have these
    `sides` in mm. `known` and `inside` are the shares of a cell that were measured and masked."""

    images: np.ndarray
    known: np.ndarray
    inside: np.ndarray
    factors: np.ndarray
    sides: np.ndarray
    is_finest: bool = True

    def coarser(self) -> "Level":
        """With cells twice as wide, along every axis that can bear that."""
        extent = np.ptp(np.argwhere(self.inside > 0), axis=0) + 1
        steps = np.where((extent >= 2 * THINNEST) & (self.sides < 1.5 * self.sides.min()), 2, 1)
        matrices = list(map(reduction, self.known.shape, steps))
        known, inside = filtered(np.array([self.known, self.inside]), matrices)
        return Level(
            filtered(self.images, matrices),
            known,
            inside,
            self.factors * steps,
            self.sides * steps,
            False,
        )

    @cached_property
    def blocks(self) -> np.ndarray:
        """The cells (blocks, points, 3) in the mask and just around it, in up to 64 equal parts."""
        cells = np.argwhere(ndimage.binary_dilation(self.inside > 0.3) & (self.known > 0.5))[None]
        while len(cells) < 64 and (half := cells.shape[1] // 2) >= 8:
            along = cells[:, :, np.argmax(cells.std(axis=1).mean(axis=0) * self.sides)]
            order = np.argsort(along, axis=1, kind="stable")[:, : 2 * half, None]
            cells = np.take_along_axis(cells, order, 1).reshape(-1, half, 3)
        return cells.astype(np.int32)

    @property
    def points(self) -> np.ndarray:
        return self.blocks.reshape(-1, 3)

    @cached_property
    def faces(self) -> np.ndarray:
        """The six points (6, points) around each, or itself where there is none."""
        return np.ascontiguousarray(RowFinder(self.points, 1).faces_or_self().T, np.intp)

    @cached_property
    def core(self) -> np.ndarray:
        """Which points lie well inside the mask, where its outline has no say."""
        inside = self.inside[tuple(self.points.T)] > 0.5
        for _ in range(2):
            inside = inside & inside[self.faces].all(axis=0)
        return inside

    def sample(self, frame: int, matrix: np.ndarray) -> np.ndarray:
        """A frame at the points, through a `matrix` in voxels. NaN where it was not measured."""
        scale = np.r_[self.factors, 1]
        in_cells = matrix * scale / scale[:, None]
        return spline_at(self.images[frame], self._is_known, in_cells, self.points)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """How `values` (..., points) change per mm, as (..., 3, points)."""
        around = values.take(self.faces, axis=-1)
        return (around[..., :3, :] - around[..., 3:, :]) * self._per_span

    @cached_property
    def _is_known(self) -> np.ndarray:
        return self.known > 0.5

    @cached_property
    def _per_span(self) -> np.ndarray:
        spans = np.sum((self.faces != np.arange(len(self.points))).reshape(2, 3, -1), axis=0)
        deep = np.ptp(self.points, axis=0) + 1 >= THINNEST
        return ((deep / self.sides)[:, None] / np.maximum(spans, 1)).astype(np.float32)
