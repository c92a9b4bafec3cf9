"""A pose: twelve parameters in mm, of which three shift, three turn and six strain the head."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

RIGID, STRAIN, POSE = slice(0, 6), slice(6, 12), slice(0, 12)


def _generators() -> np.ndarray:
    """Each parameter's displacement as a matrix (12, 3, 4) on places about the centre."""
    unit = np.eye(3)
    turns = [np.cross(axis, unit).T for axis in unit]
    linear = np.array([*turns, *np.abs(turns), *map(np.diag, unit)])
    shifts = np.pad(unit[..., None], [(0, 0), (0, 0), (3, 0)])
    return np.concatenate([shifts, np.pad(linear, [(0, 0), (0, 0), (0, 1)])])


_GENERATORS = _generators()


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mask in a grid of these voxel `sides`: its `centre` in voxels, and the second `moments`
    (4, 4) of its places about that in mm. Turns and strains are in mm at its radius."""

    sides: np.ndarray
    centre: np.ndarray
    moments: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, sides: np.ndarray) -> "Geometry":
        offsets = np.c_[(places - places.mean(axis=0)) * sides, np.ones(len(places))]
        return cls(sides, places.mean(axis=0), offsets.T @ offsets / len(places))

    @property
    def radius(self) -> float:
        return float(np.sqrt(np.trace(self.moments[:3, :3]) * 2 / 3) + self.sides.min())

    def free(self, deep: np.ndarray) -> np.ndarray:
        """Which parameters involve only the boolean `deep` axes."""
        return ~(_GENERATORS * ~np.outer(deep, np.r_[deep, True])).any(axis=(1, 2))

    def fields(self, places: np.ndarray) -> np.ndarray:
        """The displacement (12, 3, places) by each parameter, at `places` in voxels."""
        offsets = np.c_[(places - self.centre) * self.sides / self.radius, np.ones(len(places))]
        return (_GENERATORS @ offsets.T).astype(np.float32)

    def in_mm(self, poses: np.ndarray) -> np.ndarray:
        """The matrices (n, 4, 4) from a place in the head to where each frame saw it."""
        turns, strains = (
            np.tensordot(poses[:, part] / self.radius, _GENERATORS[part, :, :3], 1)
            for part in (slice(3, 6), STRAIN)
        )
        matrices = np.tile(np.eye(4), (len(poses), 1, 1))
        matrices[:, :3, :3], matrices[:, :3, 3] = (np.eye(3) + strains) @ expm(turns), poses[:, :3]
        return matrices

    def in_voxels(self, poses: np.ndarray) -> np.ndarray:
        to_mm = np.diag([*self.sides, 1])
        to_mm[:3, 3] = -self.centre * self.sides
        return np.eye(4) + np.linalg.inv(to_mm) @ (self.in_mm(poses) - np.eye(4)) @ to_mm

    def distances(self, changes: np.ndarray) -> np.ndarray:
        """The root mean square over the mask of the `changes` (n, 4, 4) between matrices in mm."""
        return np.sqrt(np.einsum("nij,jk,nik->n", changes, self.moments, changes))

    def rotations(self, poses: np.ndarray) -> np.ndarray:
        """The head's own rotations (n, 3, 3). Eddy currents displace the image along one axis, the
        phase encoding's, so the other two rows of a matrix are the rotation's."""
        energy = np.sum(poses[:, STRAIN] ** 2, axis=0)
        axis = np.argmax(energy @ _GENERATORS[STRAIN].any(axis=2))
        linear = self.in_mm(poses)[:, :3, :3]
        linear[:, axis] = np.cross(linear[:, axis - 2], linear[:, axis - 1])
        left, _, right = np.linalg.svd(linear)
        return left @ right
