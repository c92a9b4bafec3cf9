"""FSL's and MRtrix3's gradient files, to a table in scanner space and back."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.mif import gradient_rows
from narm_cli.io.images.reader import Image
from narm_cli.io.outputs import write_text
from narm_cli.io.paths import is_there
from narm_cli.io.tables.gradient_files import GradientFiles, rotated_bvec_files
from narm_cli.io.tables.gradient_values import (
    UNIT_TOLERANCE,
    StoredGradients,
    gradient_table,
    vector_lengths,
)
from narm_cli.io.tables.text import format_rows, read_table
from narm_cli.model.gradients import B0_LIMIT, GradientTable
from narm_cli.runtime.messages import advice, note

log = logging.getLogger("narm")

_SAME_AXIS = float(np.cos(np.radians(1.0)))
_NOT_ROTATED = float(np.cos(np.radians(0.1)))
_HEAD_MOTION = float(np.cos(np.radians(30)))


def load_gradients(
    files: GradientFiles, image: Image, b0_threshold: float | None = None
) -> tuple[GradientTable, np.ndarray]:
    """The table of the image's usable volumes, and a boolean for each volume that picks them."""
    if files.grad:
        rows = _read_mrtrix(files.grad, image)
        if files.bval and files.bvec:
            _mention_rival(rows, files.bval, files.bvec, image)
    else:
        assert files.bval and files.bvec
        rows = _read_fsl(files.bval, files.bvec, image)
        _warn_if_not_fsl_frame(rows, image)
        _mention_rotated(rows, image)
    log.info("gradients from %s", " and ".join(map(str, {rows.value_file: 0, rows.vector_file: 0})))

    axes = None if files.grad else frames.bvec_frame(image.header.affine)
    return gradient_table(rows, axes, b0_threshold)


def save_gradients(bval: Path, bvec: Path, table: GradientTable, affine: np.ndarray) -> None:
    """Write FSL's pair of files for an image with this `affine`."""
    write_text(bval, format_rows(table.b_values[None]))
    write_text(bvec, format_rows(np.round(table.directions @ frames.bvec_frame(affine), 10).T))


def stored_columns(path: Path, width: int, image: Image) -> np.ndarray:
    """The table (volumes, `width`) of a gradient file of the image, whichever way round it is."""
    entries = {1: "b-values", 3: "vectors", 4: "entries `x y z b`"}[width]
    volumes = image.header.volumes
    if path == image.path and image.header.gradient_lines:
        values = gradient_rows(image.header, path)
    else:
        values = read_table(path, volumes * width).values
    if width not in values.shape:
        raise InputError(
            f"{path} has {values.shape[0]} rows of {values.shape[1]} numbers, but {entries} take "
            f"{width} in one direction and {volumes}, one for each volume, in the other. "
            "Check that it is the right kind of file."
        )
    values = values if values.shape[1] == width else values.T
    if len(values) != volumes:
        raise InputError(
            f"{path} has {len(values)} {entries}, but {image.path} has {volumes} volumes. "
            "Give the gradient files that belong to this image."
        )
    if (np.abs(values) > 1e15).any():
        raise InputError(f"{path} holds an infinite or absurdly large number. Correct it.")
    # A vector that is all NaN means "none"; a NaN beside a real component means damage.
    vectors = values[:, :3]
    if (spoilt := np.isnan(vectors).any(axis=1) & (np.abs(vectors) > 0).any(axis=1)).any():
        raise InputError(
            f"{path}: the vector of volume {np.argmax(spoilt)} (counting from 0) is partly NaN. "
            "Correct it."
        )
    return values


def same_axes(one: np.ndarray, other: np.ndarray, cosine: float = _SAME_AXIS) -> bool:
    """Whether each pair of vectors lies along one axis. A zero or NaN vector lies along any."""
    with np.errstate(all="ignore"):
        lengths = vector_lengths(one) * vector_lengths(other)
        return not (np.abs((one * other).sum(axis=1)) < cosine * lengths).any()


def _read_fsl(bval: Path, bvec: Path, image: Image) -> StoredGradients:
    b_values = stored_columns(bval, 1, image)[:, 0]
    vectors = stored_columns(bvec, 3, image)
    with np.errstate(all="ignore"):
        return StoredGradients(
            vectors @ frames.bvec_frame(image.header.affine).T, b_values, bvec, bval
        )


def _read_mrtrix(grad: Path, image: Image) -> StoredGradients:
    table = stored_columns(grad, 4, image)
    if (np.abs(table[:, :3]) > B0_LIMIT).any() and (np.abs(table[:, 3]) < 2).all():
        raise InputError(f"{grad} does not have its b-values last. Order its columns `x y z b`.")
    return StoredGradients(table[:, :3], table[:, 3], grad, grad)


def _mention_rival(rows: StoredGradients, bval: Path, bvec: Path, image: Image) -> None:
    """Say so if FSL's pair tells another table than the `rows` that are used."""
    affine = image.header.affine
    with suppress(InputError), np.errstate(all="ignore"):
        rival = _read_fsl(bval, bvec, image)
        if _agree(rows, rival):
            return
        unflipped = rival.vectors @ frames.bvec_frame(affine) @ frames.voxel_frame(affine).T
        if _agree(rows, replace(rival, vectors=unflipped)):
            note("Using %s: %s lacks FSL's flip of x, as QSIPrep's do.", rows.vector_file, bvec)
            return
    log.warning(
        "%s disagrees with %s and %s. Using the former; if the others are right, %s.",
        rows.vector_file,
        bval,
        bvec,
        advice("give them as --bval and --bvec", in_study="move it away"),
    )


def _warn_if_not_fsl_frame(rows: StoredGradients, image: Image) -> None:
    """Warn of the known ways in which a bvec file is not in the frame that FSL defines."""
    bvec, affine = Path(rows.vector_file), image.header.affine
    if frames.is_sheared(affine):
        log.warning(
            "%s has sheared axes. Turning %s by the nearest rotation; %s avoids the doubt.",
            image.path,
            bvec,
            advice("--grad", in_study="MRtrix3's table in a .b file beside the image"),
        )
    if is_there(sibling := bvec.with_suffix(".b")):
        try:
            agree = _agree(rows, _read_mrtrix(sibling, image))
        except InputError:
            return
        if not agree:
            log.warning(
                "%s disagrees with %s beside it. For QSIPrep's output, %s.",
                bvec,
                sibling,
                advice("give the latter as --grad", in_study="name the latter after the image"),
            )
    elif bvec.name.endswith("desc-preproc_dwi.bvec") and aff2axcodes(affine) == ("L", "P", "S"):
        log.warning(
            "%s looks like QSIPrep's, whose bvec files lack FSL's flip of x. If it is, %s the .b "
            "file that QSIPrep wrote beside it.",
            bvec,
            advice("use --grad with", in_study="restore"),
        )


def _mention_rotated(rows: StoredGradients, image: Image) -> None:
    """Warn if the vectors taken are those that `eddy` has since rotated.

    Any image in the folder may have been made from eddy's. But vectors that eddy wrote are rotated
    already, and those of another image that are far from these belong to another acquisition.
    """
    if str(rows.vector_file).endswith("eddy_rotated_bvecs"):
        return
    differing = []
    for path, is_anothers in rotated_bvec_files(image.path, Path(rows.vector_file)).items():
        try:
            rotated = _read_fsl(Path(rows.value_file), path, image)
        except InputError:
            continue
        if _agree(rows, rotated, _NOT_ROTATED):
            return
        if not is_anothers or _agree(rows, rotated, _HEAD_MOTION):
            differing.append(path)
    for path in differing:
        log.warning(
            "%s differs from %s beside it. If the image is eddy's output or was made from it, %s, "
            "since it follows the head's rotation.",
            rows.vector_file,
            path,
            advice("give the latter as --bvec", in_study="copy the latter over the former"),
        )


def _agree(one: StoredGradients, other: StoredGradients, cosine: float = _SAME_AXIS) -> bool:
    """Whether two tables have the same axes and b-values, to within rounding."""
    lengths, other_lengths = vector_lengths(one.vectors), vector_lengths(other.vectors)
    with np.errstate(all="ignore"):
        b, other_b = one.b_values * lengths**2, other.b_values * other_lengths**2
    same_b = np.allclose(b, other_b, rtol=2 * UNIT_TOLERANCE, atol=B0_LIMIT)
    return same_b and same_axes(one.vectors[b > B0_LIMIT], other.vectors[b > B0_LIMIT], cosine)
