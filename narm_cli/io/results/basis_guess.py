"""The SH convention of an FOD image that states none: the one in which its fibres continue."""

from functools import lru_cache

import numpy as np

from narm_cli.calibration.gradient_check import most_coherent
from narm_cli.calibration.tensors import Tensors
from narm_cli.errors import InputError
from narm_cli.io.images.reader import Image
from narm_cli.io.results.sh_conventions import BASES, NATIVE
from narm_cli.io.results.sh_conversion import from_basis
from narm_cli.sphere import harmonics

# The axes of an icosahedron's vertices, over which sums of SH order 2 are exact.
_AXES = np.array([np.roll([0, 1, s * (1 + 5**0.5) / 2], k) for s in (1, -1) for k in range(3)])
_AXES /= np.linalg.norm(_AXES[0])
_MOST_VOXELS = 200_000


@lru_cache(maxsize=2)
def coherent_basis(image: Image) -> str:
    """MRtrix3's, unless another is clearly better. Only SH order 2 is judged."""
    grid = image.everywhere()
    table = image.read(grid, np.arange(image.header.volumes) < 6)
    rows = np.isfinite(table).all(axis=1) & table[:, 1:].any(axis=1)
    if not rows.any():
        return NATIVE
    voxels, table = grid.select(rows), table[rows]
    rows = voxels.central(np.abs(table[:, 0]) + 1e-30, _MOST_VOXELS)
    voxels, table = voxels.select(rows), table[rows].astype(np.float64)
    # DIPY's two frames are one in a left-handed image.
    names = list(BASES)[: 3 if np.linalg.det(grid.affine) > 0 else 2]
    fields = {name: _tensors(from_basis(table, name, grid.affine)) for name in names}
    best, is_certain = most_coherent(voxels, fields)
    if not is_certain:
        raise InputError(
            f"{image.path} does not state its basis, and its fibres do not continue in MRtrix3's. "
            "Convert it with `narm convert --from dipy`, or `--from dipy-voxel`."
        )
    return best


def _tensors(table: np.ndarray) -> Tensors:
    """With the FODs' main axes, and an anisotropy that is the same in every basis."""
    values = table[:, 1:] @ harmonics.basis(_AXES, 2)[:, 1:].T
    moments = (values @ np.einsum("ai,aj->aij", _AXES, _AXES).reshape(-1, 9)).reshape(-1, 3, 3)
    sizes = np.linalg.norm(table[:, 1:], axis=1).astype(np.float32)
    sizes = np.minimum(sizes / np.quantile(sizes, 0.99), 1).round(3)
    return Tensors(1 + sizes[:, None] * [2.0, 0, 0], np.linalg.eigh(moments)[1][:, :, 2])
