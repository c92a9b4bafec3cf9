"""Images of gradient deviations: nine volumes, each voxel's matrix column by column.

HCP's holds L, in the frame of the bvecs. TORTOISE's, which QSIPrep passes on, holds I + L along the
voxel axes.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.reader import Image, open_volume
from narm_cli.io.paths import IMAGE_ENDINGS, PathLike, is_there
from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import counted, note

# The most by which a coil changes a gradient, as a share of it.
_LARGEST = 0.6
# How far from 0, or from 1, the diagonal of a typical voxel may lie.
_USUAL = 0.3
_FEW_VOXELS = 0.01
# A coil turns no gradient at its isocentre, and those around it in all ways. So the typical voxel's
# turn is under this many degrees, or at most this many times the voxels' scatter about it.
_MOST_TURN, _MOST_TURN_OVER_SCATTER = 3.0, 2.0
_REMEDY = "Give HCP's grad_dev, or TORTOISE's or QSIPrep's graddev, as it was written."


def deviations_beside(dwi: Path) -> Path | None:
    """The `grad_dev` image that HCP's pipelines leave in a scan's folder, if there is one."""
    return next(filter(is_there, (dwi.parent / f"grad_dev{end}" for end in IMAGE_ENDINGS)), None)


def open_deviations(path: PathLike, dwi: Image) -> Image:
    image = open_volume(path, dwi, role="an image of gradient deviations", volumes=9)
    if aff2axcodes(image.header.affine) != aff2axcodes(dwi.header.affine):
        raise InputError(
            f"{image.path} is stored in another axis order than {dwi.path}, so its matrices could "
            "refer to the axes of either. Give the two as they were written."
        )
    return image


def with_deviations(
    scan: Scan, table: np.ndarray, name: str, axes: np.ndarray | None = None
) -> Scan:
    """The scan with the deviations in `table` (voxels, 9), which a coil must be able to make.

    `axes` takes HCP's kind to scanner space, and is FSL's frame by default.
    """
    unknown = ~np.isfinite(table).all(axis=1)
    matrices = np.where(unknown[:, None], 0, table).reshape(-1, 3, 3).swapaxes(1, 2)
    if change := _uniform_change(matrices):
        raise InputError(
            f"{name} {change} the gradients of the whole scan alike, which no gradient coil does. "
            "TORTOISE writes the head's rotation into that image when it is given a displacement "
            "field. Give it the coil's coefficients, or fit without the image."
        )
    if _holds_identity(matrices, name):
        kind = "TORTOISE's and QSIPrep's kind, I + L along the voxel axes"
        axes = frames.voxel_frame(scan.voxels.affine)
        matrices = matrices - np.eye(3, dtype=np.float32)
    else:
        kind = "HCP's kind, L in the frame of the bvecs"
        axes = frames.bvec_frame(scan.voxels.affine) if axes is None else axes
    with np.errstate(over="ignore"):
        wild = np.linalg.norm(matrices, axis=(1, 2)) > _LARGEST
    wild[wild] = np.linalg.norm(matrices[wild].astype(float), 2, axis=(1, 2)) > _LARGEST
    if np.mean(wild | unknown) > 0.5:
        raise InputError(
            f"{name} is not finite, or changes the gradients by over {_LARGEST:.0%}, in most "
            f"voxels. {_REMEDY}"
        )
    if count := int(np.sum(wild | unknown)):
        note(
            "%s is not finite, or deviates by over %g, in %s; the nominal gradients serve there.",
            name,
            _LARGEST,
            counted(count, "voxel"),
        )
        matrices[wild | unknown] = 0
    note("By its diagonal, %s holds gradient deviations of %s.", name, kind)
    axes = axes.astype(np.float32)
    return replace(scan, deviations=axes @ matrices.astype(np.float32) @ axes.T)


def _uniform_change(matrices: np.ndarray) -> str | None:
    """How matrices of either kind turn or mirror all voxels alike, in words, if they do."""
    known = matrices[matrices.any(axis=(1, 2))]
    known = known[sample_of(len(known), 5000)].astype(np.float64)
    if len(known) <= _FEW_VOXELS * min(len(matrices), 2500):
        return None
    usual = np.median(known, axis=0)
    scatter = np.degrees(np.median(np.linalg.norm(known - usual, axis=(1, 2))) / np.sqrt(2))
    for whole in (usual, usual + np.eye(3)):
        left, stretches, right = np.linalg.svd(whole)
        if np.abs(stretches - 1).max() > _USUAL:
            continue
        if np.linalg.det(whole) < 0:
            return "mirrors"
        turn = np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1)))
        if turn > max(_MOST_TURN, _MOST_TURN_OVER_SCATTER * scatter):
            return f"turns, by {turn:.0f}°,"
    return None


def _holds_identity(matrices: np.ndarray, name: str) -> bool:
    """Whether the matrices are I + L. A voxel of zeros may lie beyond the field, and has no say."""
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)[matrices.any(axis=(1, 2))]
    if len(diagonals) <= _FEW_VOXELS * len(matrices):
        return False
    usual = float(np.median(diagonals))
    if min(abs(usual), abs(usual - 1)) > _USUAL:
        raise InputError(
            f"{name} has a diagonal of about {usual:.2g}, where gradient deviations have about 0 "
            f"(HCP) or 1 (TORTOISE, QSIPrep). {_REMEDY}"
        )
    return usual > 0.5
