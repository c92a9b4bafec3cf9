"""Known movements of a scan's volumes.

A pose is a matrix (4, 4) in scanner space about the mask's centre, from a place in the head to
where a volume saw it.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from narm_cli.calibration.acquisition.correct import Correction
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels


@dataclass(frozen=True, eq=False)
class Movement:
    """Each volume's `rigid` move (volumes, 6) in mm and degrees, and the `eddy` currents' shear of
    the image along the scanner's `axis`, for a unit gradient."""

    rigid: np.ndarray
    eddy: float = 0.0
    axis: int = 1

    @property
    def turns(self) -> Rotation:
        return Rotation.from_rotvec(self.rigid[:, 3:], degrees=True)

    def poses(self, table: GradientTable) -> np.ndarray:
        poses = np.array(list(map(from_matvec, self.turns.as_matrix(), self.rigid[:, :3])))
        q = table.directions * np.sqrt(table.b_values / table.b_values.max())[:, None]
        # A gradient along z also shifts the image, as a change of the main field does.
        poses[:, self.axis] += self.eddy * np.c_[q, 50 * q[:, 2]]
        return poses


def restless(count: int, seed: int, step: float = 0.35, jerk: float = 1.6) -> np.ndarray:
    """A random walk with a jerk in about every eighth volume."""
    rng = np.random.default_rng(seed)
    jerks = (rng.random((count, 1)) < 0.12) * rng.normal(0, jerk, (count, 6))
    walk = np.cumsum(rng.normal(0, step, (count, 6)) + jerks, axis=0)
    return walk - walk[0]


def sudden(volumes: np.ndarray, slide: float = 0.0, nod: float = 0.0) -> np.ndarray:
    """The boolean `volumes` slid forward by so many mm, and nodded by so many degrees."""
    return np.outer(volumes, [0, slide, 0, nod, 0, 0])


def moved(whole: Scan, mask: Voxels, movement: Movement) -> Scan:
    """A scan of a `whole` image, as a head that moved so would have given it. The head is to see
    the same gradients as before, so those of the scanner are turned with it."""
    table, inverses = (
        whole.gradients,
        np.linalg.inv(_in_voxels(movement.poses(whole.gradients), mask)),
    )
    turned = replace(table, directions=movement.turns.apply(table.directions))
    return replace(whole, signal=np.abs(_resampled(whole, inverses, 5)), gradients=turned)


def undone(whole: Scan, mask: Voxels, movement: Movement, table: GradientTable) -> Scan:
    """The reverse by cubic splines, as a perfect registration would do it."""
    signal = _resampled(whole, _in_voxels(movement.poses(table), mask), 3)
    return replace(whole, signal=np.maximum(signal, 0), gradients=table)


def pose_error(found: Correction, poses: np.ndarray) -> float:
    """In mm, as the root mean square over the mask and the volumes."""
    voxels, motion = found.images.scan.voxels, found.motion
    places = np.c_[found.images.places, np.ones(len(voxels))][::20]
    stored = np.c_[np.transpose(voxels.index), np.ones(len(voxels))][::20]
    to_box = np.linalg.lstsq(stored, places)[0].T
    true = to_box @ _in_voxels(poses[found.scan.gradients.volume_numbers], voxels)
    errors = motion.frames.mean(motion.matrices) @ places.T - true @ stored.T
    return float(np.sqrt(3 * np.mean((errors[:, :3] * found.images.sides[:, None]) ** 2)))


def _in_voxels(poses: np.ndarray, mask: Voxels) -> np.ndarray:
    linear = mask.affine[:3, :3]
    to_mm = from_matvec(linear, -linear @ np.mean(mask.index, axis=1))
    return np.linalg.inv(to_mm) @ poses @ to_mm


def _resampled(whole: Scan, matrices: np.ndarray, order: int) -> np.ndarray:
    signal = whole.signal.copy()
    for column, matrix in zip(signal.T, matrices, strict=True):
        if not np.allclose(matrix, np.eye(4)):
            image = whole.voxels.scatter(column)
            image = ndimage.affine_transform(image, matrix, order=order, mode="nearest")
            column[:] = whole.voxels.take(image) * np.linalg.det(matrix)
    return signal
