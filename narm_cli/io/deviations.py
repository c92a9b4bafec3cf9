"""HCP's image of gradient deviations: nine volumes, each voxel's matrix L column by column."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.reader import Image, open_volume
from narm_cli.io.paths import IMAGE_ENDINGS, PathLike, is_there
from narm_cli.model.scan import Scan

log = logging.getLogger("narm")

# The most by which a coil changes a gradient, as a share of it.
_LARGEST = 0.6


def deviations_beside(dwi: Path) -> Path | None:
    """The `grad_dev` image that HCP's pipelines leave in a scan's folder, if there is one."""
    return next(filter(is_there, (dwi.parent / f"grad_dev{end}" for end in IMAGE_ENDINGS)), None)


def open_deviations(path: PathLike, dwi: Image) -> Image:
    image = open_volume(path, dwi, role="an image of gradient deviations", volumes=9)
    if aff2axcodes(image.header.affine) != aff2axcodes(dwi.header.affine):
        log.warning(
            "%s is stored in another axis order than %s. Taking its matrices to be in the frame of "
            "the scan's bvecs all the same.",
            image.path,
            dwi.path,
        )
    return image


def with_deviations(
    scan: Scan, table: np.ndarray, name: str, axes: np.ndarray | None = None
) -> Scan:
    """The scan with the deviations in `table` (voxels, 9).

    `axes` takes their frame to scanner space, and is FSL's by default.
    """
    axes = frames.bvec_frame(scan.voxels.affine) if axes is None else axes
    unknown = ~np.isfinite(table).all(axis=1)
    matrices = np.where(unknown[:, None], 0, table).reshape(-1, 3, 3).swapaxes(1, 2)
    with np.errstate(over="ignore"):
        wild = np.linalg.norm(matrices, axis=(1, 2)) > _LARGEST
    wild[wild] = np.linalg.norm(matrices[wild].astype(float), 2, axis=(1, 2)) > _LARGEST
    if np.mean(wild | unknown) > 0.5:
        raise InputError(
            f"{name} is not finite, or changes the gradients by over {_LARGEST:.0%}, in most "
            "voxels. Give the deviations L as fractions, without the identity matrix."
        )
    if count := np.sum(wild | unknown):
        log.warning(
            "%s is not finite, or is over %g, in %d voxels; they keep the nominal gradients.",
            name,
            _LARGEST,
            count,
        )
        matrices[wild] = 0
    log.info("gradient deviations from %s", name)
    axes = axes.astype(np.float32)
    return replace(scan, deviations=axes @ matrices.astype(np.float32) @ axes.T)
