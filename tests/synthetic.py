"""A small scan with known fibres, made and saved without any of narm's code."""

from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform
from scipy.spatial.transform import Rotation

RAS = np.diag([2.0, 2.0, 2.0, 1.0])
OBLIQUE = nib.affines.from_matvec(
    Rotation.from_euler("xyz", [20, -25, 15], degrees=True).as_matrix() * [1.5, 2.0, 3.5],
    [-7.0, 4.0, 11.0],
)


@dataclass(frozen=True)
class Synthetic:
    """`data` (X, Y, Z, n), with its fibre `axes` (X, Y, Z, 3) and `vectors` in scanner space."""

    data: np.ndarray
    affine: np.ndarray
    axes: np.ndarray
    vectors: np.ndarray
    b_values: np.ndarray

    @property
    def bvecs(self):
        return to_fsl(self.vectors, self.affine).T

    def stored_as(self, codes):
        """The same anatomy with the axes in another order, such as "LAS"."""
        data, affine = stored_as(self.data, self.affine, codes)
        axes, _ = stored_as(self.axes, self.affine, codes)
        return replace(self, data=data, affine=affine, axes=axes)

    def volumes(self, chosen):
        return replace(
            self,
            data=self.data[..., chosen],
            vectors=self.vectors[chosen],
            b_values=self.b_values[chosen],
        )

    def nonlinear(self, matrices):
        """The scan through gradients (I + L)g, with the `matrices` L in the frame of the bvecs."""
        vectors = (np.eye(3) + matrices) @ self.bvecs
        along = np.einsum("...i,...iv->...v", to_fsl(self.axes, self.affine), vectors)
        decay = 0.2e-3 * np.sum(vectors**2, axis=-2) + 1.5e-3 * along**2
        return replace(
            self, data=np.random.default_rng(0).normal(1000 * np.exp(-self.b_values * decay), 3)
        )

    def save(self, stem="dwi"):
        """Write stem.nii.gz, stem.bval and stem.bvec, and return the first."""
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(f"{stem}.bval", self.b_values[None], "%g")
        np.savetxt(f"{stem}.bvec", self.bvecs, "%.8f")
        return save(f"{stem}.nii.gz", self.data, self.affine)


def synthetic(affine=RAS, shape=(6, 5, 4), shells=(2000,), directions=30, seed=0):
    """One fibre in each voxel, at SNR 100, along axes that every flip or swap would move."""
    rng = np.random.default_rng(seed)
    places = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    axes = unit([0.3, 0.55, 0.8] + 0.01 * (places - places.mean(axis=(0, 1, 2))))
    height = (np.arange(directions) + 0.5) / directions
    turn = np.arange(directions) * 2.39996
    radius = np.sqrt(1 - height**2)
    spiral = np.column_stack([radius * np.cos(turn), radius * np.sin(turn), height])
    vectors = np.vstack([np.zeros((2, 3)), *[spiral] * len(shells)])
    b_values = np.concatenate([[0.0, 0.0], np.repeat(shells, directions)])
    clean = 1000 * np.exp(-b_values * (0.2e-3 + 1.5e-3 * (axes @ vectors.T) ** 2))
    data = np.hypot(clean + rng.normal(0, 10, clean.shape), rng.normal(0, 10, clean.shape))
    return Synthetic(data.round().astype(np.float32), affine, axes, vectors, b_values)


def to_fsl(vectors, affine):
    """As BIDS words it: cosines along the image's axes, the first negated if right-handed."""
    cosines = vectors @ unit(affine[:3, :3].T).T
    return cosines * [-1, 1, 1] if np.linalg.det(affine) > 0 else cosines


def stored_as(data, affine, codes):
    change = ornt_transform(io_orientation(affine), axcodes2ornt(codes))
    image = nib.Nifti1Image(data, affine).as_reoriented(change)
    return np.asarray(image.dataobj), image.affine


def save(path, data, affine=RAS):
    nib.save(nib.Nifti1Image(data, affine, dtype=data.dtype), path)
    return Path(path)


def read(path):
    return nib.load(path).get_fdata()


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def degrees_between(one, other):
    """The angle between axes (..., 3)."""
    return np.degrees(np.arccos(np.minimum(np.abs((unit(one) * unit(other)).sum(axis=-1)), 1)))
