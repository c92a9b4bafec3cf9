"""Finding each voxel's neighbours among the rows of a table."""

import numpy as np

from narm_cli.model.voxels import Voxels

FACES = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
RING = np.argwhere(np.ones((3, 3, 3)))[:13] - 1
"""One of each opposite pair of the 26 neighbours."""


class RowFinder:
    """Looks up the rows at offsets of up to `margin` voxels from given rows.

    A table of neighbours has one row per centre and one column per offset. It holds row
    numbers, and -1 where the neighbour lies outside the mask.
    """

    def __init__(self, coordinates: np.ndarray, margin: np.ndarray | int) -> None:
        shape = np.ptp(coordinates, axis=0) + 1 + 2 * margin
        self._strides = np.array([shape[1] * shape[2], shape[2], 1])
        self._places = (coordinates - coordinates.min(axis=0) + margin) @ self._strides
        self._rows = np.full(np.prod(shape), -1, np.int32)
        self._rows[self._places] = np.arange(len(coordinates))

    def __len__(self) -> int:
        return len(self._places)

    def at(self, centres: np.ndarray | slice, offsets: np.ndarray) -> np.ndarray:
        """The table of neighbours at whole `offsets` (m, 3)."""
        return self._rows[self._places[centres, None] + offsets @ self._strides]

    def faces(self, centres: np.ndarray | slice) -> np.ndarray:
        """The table of the six neighbours that share a face: +x, +y, +z, −x, −y, −z."""
        return self.at(centres, FACES)

    def faces_or_self(self, centres: np.ndarray | slice = slice(None)) -> np.ndarray:
        """That table, with a row itself in place of a missing neighbour."""
        faces = self.faces(centres)
        return np.where(faces >= 0, faces, self._rows[self._places[centres, None]])


class Lattice(RowFinder):
    """Neighbourhoods of up to `reach`, measured in mm over the smallest voxel side."""

    def __init__(self, voxels: Voxels, reach: float = 1.0) -> None:
        sides = np.linalg.norm(voxels.steps, axis=0)
        extent = np.ptp(voxels.coordinates, axis=0)
        margin = np.clip(np.ceil(reach * sides.min() / sides), 1, np.maximum(extent, 1)).astype(int)
        super().__init__(voxels.coordinates, margin)

        offsets = np.argwhere(np.ones(2 * margin + 1, bool)) - margin
        # Rounded, so that the last digits of an affine do not decide who is a neighbour.
        displacements = offsets * np.round(sides / sides.min(), 4)
        order = np.argsort(np.linalg.norm(displacements, axis=1), kind="stable")
        self._offsets, self._displacements = offsets[order], displacements[order]

    def displacements(self, radius: float) -> np.ndarray:
        """The offsets (m, 3) nearer than `radius`, nearest first; the first is zero."""
        return self._displacements[np.linalg.norm(self._displacements, axis=1) < radius]

    def nearest(self, centres: np.ndarray | slice, count: int) -> np.ndarray:
        """The table of neighbours at the `count` nearest offsets."""
        return self.at(centres, self._offsets[:count])
