"""A scan from arrays in memory, as nibabel and DIPY hand them out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from narm_cli.calibration.intake import admitted
from narm_cli.calibration.selection import require_enough
from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.deviations import with_deviations
from narm_cli.io.images.masks import inside_of
from narm_cli.io.tables.gradient_values import StoredGradients, gradient_table
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels

_FRAMES = {"fsl": frames.bvec_frame, "voxel": frames.voxel_frame, "scanner": lambda _: np.eye(3)}


def scan_from_arrays(
    data: ArrayLike,
    affine: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    frame: str = "fsl",
    grad_dev: ArrayLike | None = None,
    b0_threshold: float | None = None,
) -> Scan:
    """The scan that `load_scan` would read from files with these contents. Nothing is changed.

    `data` is (X, Y, Z, volumes), `affine` (4, 4), and `bvecs` (volumes, 3) or its transpose.
    `frame` says what the vectors refer to: "fsl" for those of a bvec file, "voxel" for the
    image's axes without FSL's flip, or "scanner". `grad_dev` (X, Y, Z, 9) is HCP's L in that frame
    too, or TORTOISE's I + L along the image's axes.
    """
    data, affine = np.asarray(data), np.array(affine, float)
    if data.ndim != 4 or data.dtype.kind not in "iuf":
        raise InputError(
            f"data has the shape {data.shape} and the type {data.dtype}. "
            "Give real numbers (X, Y, Z, volumes)."
        )
    if affine.shape != (4, 4) or not frames.is_usable(affine):
        raise InputError("affine is no invertible 4 × 4 matrix. Give the image's affine.")
    gradients, volumes = _table(bvals, bvecs, data.shape[3], affine, frame, b0_threshold)
    require_enough(gradients, Scan.name)
    voxels = Voxels(_inside(mask, data.shape[:3]), affine)

    def read(parts: Sequence[Voxels]) -> list[np.ndarray]:
        tables = (part.take(data).astype(np.float32, copy=False) for part in parts)
        return [table if volumes.all() else table[:, volumes] for table in tables]

    scan = admitted(read, voxels, gradients, Scan.name, None if mask is None else "the mask")
    if grad_dev is None:
        return scan.narrowed(voxels.mask)
    grad_dev = np.asarray(grad_dev)
    if grad_dev.shape != (*voxels.shape, 9) or grad_dev.dtype.kind not in "iuf":
        raise InputError(
            f"grad_dev has the shape {grad_dev.shape} and the type {grad_dev.dtype}. "
            f"Give real numbers {(*voxels.shape, 9)}."
        )
    scan = with_deviations(scan, scan.voxels.take(grad_dev), "grad_dev", _FRAMES[frame](affine))
    return scan.narrowed(voxels.mask)


def _table(
    bvals: ArrayLike,
    bvecs: ArrayLike,
    count: int,
    affine: np.ndarray,
    frame: str,
    b0_threshold: float | None,
) -> tuple[GradientTable, np.ndarray]:
    if frame not in _FRAMES:
        raise InputError(f"frame is {frame!r}; use one of {', '.join(_FRAMES)}.")
    b_values, vectors = np.array(bvals, float).ravel(), np.array(bvecs, float)
    if len(b_values) != count or vectors.shape not in ((count, 3), (3, count)):
        raise InputError(
            f"data has {count} volumes, but bvals has {len(b_values)} values and bvecs the shape "
            f"{vectors.shape}. Give one b-value and one vector for each volume."
        )
    if np.isinf(vectors).any():
        raise InputError("bvecs holds an infinite number. Correct it.")
    axes = _FRAMES[frame](affine)
    vectors = vectors if vectors.shape[1] == 3 else vectors.T
    stored = StoredGradients(vectors @ axes.T, b_values, "bvecs", "bvals")
    return gradient_table(stored, None if frame == "scanner" else axes, b0_threshold)


def _inside(mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    if mask is None:
        return np.ones(shape, bool)
    inside = inside_of(np.asarray(mask), "The mask")
    if inside.shape != shape or not inside.any():
        raise InputError(
            f"mask has the shape {inside.shape} and {inside.sum()} non-zero voxels. "
            f"Give one of the shape {shape} that is not empty."
        )
    return inside
