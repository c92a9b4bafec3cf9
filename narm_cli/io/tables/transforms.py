"""Rigid transforms, as MRtrix3, FSL's FLIRT and ITK write them.

Here each is a matrix (4, 4) from a point of the reference image to the same point of the moving
one, both in scanner space. MRtrix3 stores just that.
"""

from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.headers import Header
from narm_cli.io.paths import open_input
from narm_cli.io.tables.text import read_table

# How far a rigid matrix may stretch, through rounding.
_STRETCH = 0.005


def load_rigid(path: Path) -> np.ndarray:
    """The matrix (4, 4) as it is stored, or ITK's in MRtrix3's form."""
    with open_input(path) as stream:
        start = stream.read(64)
    is_itk = start.startswith(b"\x89HDF") or b"Insight Transform" in start or b"_3_3\0" in start
    values = _of_itk(path) if is_itk else read_table(path).values
    if values.shape == (3, 4):
        values = np.vstack([values, [0, 0, 0, 1]])
    is_matrix = values.shape == (4, 4) and (np.abs(values) < 1e6).all()
    if not is_matrix or not np.allclose(values[3], [0, 0, 0, 1]):
        raise InputError(
            f"{path} is no linear transform, which has three rows of four numbers and perhaps a "
            "last of 0 0 0 1. Give the matrix of `mrregister -rigid` or of `flirt -omat`."
        )
    left, stretches, right = np.linalg.svd(values[:3, :3])
    if np.abs(stretches - 1).max() > _STRETCH or np.linalg.det(left @ right) < 0:
        raise InputError(
            f"{path} is not rigid: it stretches, shears or mirrors. Register with "
            "`mrregister -type rigid` or `flirt -dof 6`."
        )
    values[:3, :3] = left @ right
    return values


def _of_itk(path: Path) -> np.ndarray:
    from nitransforms.io.itk import ITKLinearTransform

    try:
        return np.array(ITKLinearTransform.from_filename(path).to_ras(), np.float64)
    except Exception as error:  # The library names no kinds.
        raise InputError(
            f"{path} cannot be read as one affine transform of ITK's ({error}). Give ANTs' "
            "0GenericAffine.mat, or convert it with `ConvertTransformFile --convertToAffineType`."
        ) from error


def of_flirt(matrix: np.ndarray, reference: Header, moving: Header) -> np.ndarray:
    """FLIRT's `matrix` goes the other way, and between the two grids' own axes in mm."""
    return _from_fsl(moving) @ np.linalg.inv(matrix) @ np.linalg.inv(_from_fsl(reference))


def _from_fsl(header: Header) -> np.ndarray:
    """From FSL's coordinates, whose first axis is reversed in a right-handed image."""
    scaled = np.diag([*frames.voxel_size(header.affine), 1])
    if np.linalg.det(header.affine) > 0:
        scaled[0] = scaled[0, 0] * np.array([-1, 0, 0, header.shape[0] - 1])
    return header.affine @ np.linalg.inv(scaled)
