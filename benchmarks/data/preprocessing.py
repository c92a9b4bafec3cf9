"""From a clean image to what a lab would fit: noise, and then each usual kind of preprocessing."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import fft, ndimage

from benchmarks.support.workspace import mrtrix
from narm_cli.evaluation.phantom import with_rician_noise

Pipeline = Callable[[np.ndarray, float, np.random.Generator], np.ndarray]
"""From a clean image (X, Y, Z, volumes) and σ to the image that is fitted, perhaps finer."""

# The head's position varies between volumes by this standard deviation, in voxels.
_MOTION = 0.25


def denoised(clean: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    with tempfile.TemporaryDirectory() as name:
        noisy = nib.Nifti1Image(with_rician_noise(clean, sigma, rng), np.eye(4))
        nib.save(noisy, Path(name) / "dwi.nii")
        mrtrix("dwidenoise", "dwi.nii", "denoised.nii", folder=Path(name))
        return nib.load(Path(name) / "denoised.nii", mmap=False).get_fdata(dtype=np.float32)


def realigned(clean: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """The head moves between volumes. They are denoised, and moved back by splines as in eddy."""
    shifts = rng.normal(0, _MOTION, (clean.shape[3], 3))
    moved = denoised(_shifted(clean, shifts, order=5), sigma, rng)
    return _shifted(moved, -shifts, order=3)


def upsampled(clean: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    volumes = np.moveaxis(realigned(clean, sigma, rng), 3, 0)
    return np.stack([ndimage.zoom(v, 2, mode="nearest", grid_mode=True) for v in volumes], axis=3)


def zero_filled(clean: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """The complex image's matrix is doubled in plane before the magnitude is taken.

    Cosines stand in for the Fourier basis, since a crop does not fade to zero at its faces.
    """
    parts = [part + sigma * rng.standard_normal(clean.shape) for part in (clean, 0)]
    shape = 2 * np.array(clean.shape[:2])
    spectra = (fft.dctn(part, axes=(0, 1), norm="ortho") for part in parts)
    return 2 * np.hypot(*(fft.idctn(s, s=shape, axes=(0, 1), norm="ortho") for s in spectra))


def regressed(noisy: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Each `weighted` volume is its regression on the other ones, as in Patch2Self."""
    table = noisy[..., weighted].reshape(-1, weighted.sum()).astype(np.float64)
    precision = np.linalg.inv(np.cov(table, rowvar=False))
    residuals = (table - table.mean(axis=0)) @ precision / np.diag(precision)
    result = noisy.astype(np.float32)
    result[..., weighted] -= residuals.reshape(*noisy.shape[:3], -1)
    return result


def _shifted(image: np.ndarray, shifts: np.ndarray, order: int) -> np.ndarray:
    pairs = zip(np.moveaxis(image, 3, 0), shifts, strict=True)
    return np.stack([ndimage.shift(v, s, order=order, mode="nearest") for v, s in pairs], axis=3)


PIPELINES: dict[str, Pipeline] = {
    "raw": with_rician_noise,
    "denoised": denoised,
    "denoised, realigned": realigned,
    "denoised, realigned, upsampled": upsampled,
    "zero-filled": zero_filled,
}
