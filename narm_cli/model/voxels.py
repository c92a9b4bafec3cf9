"""The voxels of a mask: the link between images and tables with one row per voxel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

# In the smallest voxel sides.
_MARGIN = 10


@dataclass(frozen=True, eq=False)
class Voxels:
    """A boolean `mask` (X, Y, Z) with its voxel-to-scanner `affine` (4, 4), in mm.

    Rows follow the axes closest to RAS, however the image is stored. So the same anatomy gives
    the same table, and the same result, in every storage order.
    """

    mask: np.ndarray
    affine: np.ndarray

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Each row's position (rows, 3) along the axes closest to R, A and S, in voxels."""
        return np.argwhere(self.to_ras(self.mask)).astype(np.int32)

    @cached_property
    def steps(self) -> np.ndarray:
        """The scanner-space step (3, 3) in mm along each of those axes, as columns."""
        axis, sign = io_orientation(self.affine).T
        return (self.affine[:3, :3] * sign)[:, np.argsort(axis)]

    @cached_property
    def index(self) -> tuple[np.ndarray, ...]:
        """Each row's place in the image as stored: `image[index]` is the table."""
        places = self.to_ras(np.arange(self.mask.size).reshape(self.shape))
        return np.unravel_index(places[self.to_ras(self.mask)], self.shape)

    def to_ras(self, image: np.ndarray) -> np.ndarray:
        """A view of `image` (X, Y, Z, ...) with its axes closest to R, A and S."""
        return apply_orientation(image, io_orientation(self.affine))

    def take(self, image: np.ndarray) -> np.ndarray:
        """The table (rows, ...) of an image (X, Y, Z, ...)."""
        return image[self.index]

    def scatter(self, table: np.ndarray, fill: float = 0) -> np.ndarray:
        """The image (X, Y, Z, ...) of a table (rows, ...), with `fill` outside the mask."""
        image = np.full(self.shape + table.shape[1:], fill, table.dtype)
        image[self.index] = table
        return image

    def select(self, keep: np.ndarray) -> "Voxels":
        """The rows where the boolean `keep` holds, in the same order."""
        return Voxels(self.scatter(keep, False), self.affine)

    def everywhere(self) -> "Voxels":
        """Every voxel of the grid."""
        return Voxels(np.ones(self.shape, bool), self.affine)

    def nearest_in(self, image: np.ndarray, to_index: np.ndarray) -> np.ndarray:
        """Another grid's `image` on this one, given the matrix from scanner space to its own."""
        from scipy import ndimage

        onto = {"output_shape": self.shape, "order": 0, "mode": "grid-constant"}
        return ndimage.affine_transform(image, to_index @ self.affine, **onto)

    def margin(self) -> "Voxels":
        """The voxels outside the mask into which a moving head may reach."""
        from scipy import ndimage

        sides = np.linalg.norm(self.affine[:3, :3], axis=0)
        distances = ndimage.distance_transform_edt(~self.mask, sides)
        return Voxels((distances > 0) & (distances <= _MARGIN * sides.min()), self.affine)

    def central(self, weights: np.ndarray, count: int) -> np.ndarray:
        """Which rows lie in the least cube about the `weights`' centre that holds `count`.

        Rows of no weight are not counted.
        """
        centre = np.rint(np.average(self.coordinates, axis=0, weights=weights))
        distance = np.abs(self.coordinates - centre).max(axis=1)
        counted = np.sort(distance[weights > 0])
        return distance <= (counted[count] if count < len(counted) else np.inf)
