"""The frames that files give directions in. Each is a matrix that takes them to scanner space."""

import numpy as np

# The cosine between two voxel axes above which they count as sheared: about 0.06°.
_SHEAR = 1e-3


def voxel_frame(affine: np.ndarray) -> np.ndarray:
    """The image's axes as orthonormal columns; under shear, the nearest such axes."""
    left, _, right = np.linalg.svd(_unit_axes(affine))
    return left @ right


def bvec_frame(affine: np.ndarray) -> np.ndarray:
    """FSL's frame: the image's axes, with the first reversed if they are right-handed."""
    axes = voxel_frame(affine)
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def is_sheared(affine: np.ndarray) -> bool:
    """Whether the image's axes are not at right angles."""
    axes = _unit_axes(affine)
    return bool(np.abs(axes.T @ axes - np.eye(3)).max() > _SHEAR)


def is_usable(affine: np.ndarray) -> bool:
    """Whether the affine is finite and far from singular."""
    if not (np.abs(affine) < 1e12).all():
        return False
    largest, _, least = np.linalg.svd(affine[:3, :3], compute_uv=False)
    return bool(least > max(1e-6 * largest, 1e-12))


def voxel_size(affine: np.ndarray) -> np.ndarray:
    """The three sides of a voxel."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def _unit_axes(affine: np.ndarray) -> np.ndarray:
    return affine[:3, :3] / voxel_size(affine)
