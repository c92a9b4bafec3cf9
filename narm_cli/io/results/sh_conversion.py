"""The conventions in which other tools store spherical harmonics."""

import numpy as np

from narm_cli.io import frames
from narm_cli.io.results.sh_conventions import BASES, NATIVE
from narm_cli.sphere import grids, harmonics


def to_basis(coefficients: np.ndarray, basis: str, affine: np.ndarray) -> np.ndarray:
    """Native `coefficients` (voxels, count) as an image with `affine` holds them in `basis`."""
    if basis == NATIVE:
        return coefficients
    return coefficients @ _change(coefficients.shape[1], basis, affine).T


def from_basis(coefficients: np.ndarray, basis: str, affine: np.ndarray) -> np.ndarray:
    """The inverse of `to_basis`."""
    if basis == NATIVE:
        return coefficients
    return coefficients @ _change(coefficients.shape[1], basis, affine)


def _change(count: int, basis: str, affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix from native coefficients to those of `basis`."""
    lmax = harmonics.lmax_of(count)
    assert lmax is not None
    frame = {"bvec": frames.bvec_frame, "voxel": frames.voxel_frame}[BASES[basis].frame](affine)
    directions = grids.spiral(3 * count)
    # DIPY's legacy descoteaux07 has MRtrix3's functions, with the sign of m reversed.
    theirs = harmonics.basis(directions, lmax)[:, np.arange(count) - 2 * harmonics.phases(lmax)]
    change = np.linalg.lstsq(theirs, harmonics.basis(directions @ frame.T, lmax))[0]
    # SH orders do not mix. Exact zeros keep an isotropic voxel exactly isotropic.
    orders = harmonics.orders(lmax)
    return np.where(orders[:, None] == orders, change, 0).astype(np.float32)
