"""FSL's and MRtrix3's gradient files, to a table in scanner space and back."""

import logging
from collections.abc import Iterator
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
from narm_cli.io.paths import beside, is_there
from narm_cli.io.tables.gradient_files import GradientFiles, rotated_bvec_files
from narm_cli.io.tables.gradient_values import (
    UNIT_TOLERANCE,
    StoredGradients,
    gradient_table,
    vector_lengths,
)
from narm_cli.io.tables.text import format_rows, read_table
from narm_cli.model.gradients import B0_LIMIT, GradientTable, Rival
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
        rivals = list(_fsl_rival(rows, files, image))
    else:
        assert files.bval and files.bvec
        rows = _read_fsl(files.bval, files.bvec, image)
        rivals = [*_other_frames(rows, image), *_rotated(rows, image)]
    log.info("gradients from %s", " and ".join(map(str, {rows.value_file: 0, rows.vector_file: 0})))

    axes = None if files.grad else frames.bvec_frame(image.header.affine)
    table, kept = gradient_table(rows, axes, b0_threshold)
    return replace(table, rivals=tuple(_on(table, kept, rival) for rival in rivals)), kept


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


def _on(table: GradientTable, kept: np.ndarray, rival: Rival) -> Rival:
    """The rival with a unit vector for each of the table's weighted volumes."""
    vectors = np.nan_to_num(rival.directions[kept])
    lengths = vector_lengths(vectors)[:, None]
    is_aimed = (lengths > 0) & ~table.is_b0[:, None]
    unit = np.divide(vectors, lengths, out=table.directions.copy(), where=is_aimed)
    return replace(rival, directions=unit)


def _unflipped(rows: StoredGradients, image: Image) -> StoredGradients:
    """A bvec file's table if it lacks FSL's flip of x, as QSIPrep's do."""
    affine = image.header.affine
    with np.errstate(all="ignore"):
        vectors = rows.vectors @ frames.bvec_frame(affine) @ frames.voxel_frame(affine).T
    return replace(rows, vectors=vectors)


def _fsl_rival(rows: StoredGradients, files: GradientFiles, image: Image) -> Iterator[Rival]:
    """FSL's pair, if it was found beside the `rows` of a .b file and tells another table."""
    if not (files.bval and files.bvec):
        return
    try:
        other = _read_fsl(files.bval, files.bvec, image)
    except InputError:
        return
    if _agree(rows, other):
        return
    if _agree(rows, _unflipped(other, image)):
        note("Using %s: %s lacks FSL's flip of x, as QSIPrep's do.", rows.vector_file, files.bvec)
        return
    conflict = f"{rows.vector_file} disagrees with {files.bvec} and {files.bval.name}."
    remedy = advice(
        "Name the right table with --grad, or with --bval and --bvec.",
        in_study="Move the wrong table away.",
    )
    if not _agree(rows, other, 0):
        raise InputError(f"{conflict} They have other b-values. {remedy}")
    yield Rival(other.vectors, str(files.bvec), conflict, None, remedy)


def _other_frames(rows: StoredGradients, image: Image) -> Iterator[Rival]:
    """The known ways in which a bvec file is not in the frame that FSL defines."""
    bvec, affine, unflipped = Path(rows.vector_file), image.header.affine, _unflipped(rows, image)
    if frames.is_sheared(affine):
        note("%s has sheared axes. Turning %s by the nearest rotation.", image.path, bvec)
    if is_there(sibling := bvec.with_suffix(".b")):
        with suppress(InputError):
            other = _read_mrtrix(sibling, image)
            if _agree(rows, other, 0) and not _agree(rows, other):
                conflict = f"{bvec} disagrees with {sibling} beside it."
                yield Rival(other.vectors, str(sibling), conflict, _agree(other, unflipped))
    elif bvec.name.endswith("desc-preproc_dwi.bvec") and aff2axcodes(affine) == ("L", "P", "S"):
        conflict = f"{bvec} may be FSL's kind, or QSIPrep's, which lacks FSL's flip of x."
        remedy = f"{advice('Give --grad', in_study='Restore')} the .b file that belongs to it."
        yield Rival(unflipped.vectors, "QSIPrep's reading", conflict, None, remedy)


def _rotated(rows: StoredGradients, image: Image) -> list[Rival]:
    """What `eddy` made of the vectors, if it has rotated them since.

    Any image in the folder may have been made from eddy's. But vectors that eddy wrote are rotated
    already, and those of another image that are far from these belong to another acquisition.
    """
    if str(rows.vector_file).endswith("eddy_rotated_bvecs"):
        return []
    rivals = []
    for path, is_anothers in rotated_bvec_files(image.path, Path(rows.vector_file)).items():
        try:
            rotated = _read_fsl(Path(rows.value_file), path, image)
        except InputError:
            continue
        if _agree(rows, rotated, _NOT_ROTATED):
            return []
        if not is_anothers or _agree(rows, rotated, _HEAD_MOTION):
            conflict = f"{rows.vector_file} differs from {path} beside it."
            is_own = path == beside(image.path, path.suffix)
            rivals.append(Rival(rotated.vectors, str(path), conflict, is_own))
    return rivals


def _agree(one: StoredGradients, other: StoredGradients, cosine: float = _SAME_AXIS) -> bool:
    """Whether two tables have the same axes and b-values, to within rounding."""
    lengths, other_lengths = vector_lengths(one.vectors), vector_lengths(other.vectors)
    with np.errstate(all="ignore"):
        b, other_b = one.b_values * lengths**2, other.b_values * other_lengths**2
    same_b = np.allclose(b, other_b, rtol=2 * UNIT_TOLERANCE, atol=B0_LIMIT)
    return same_b and same_axes(one.vectors[b > B0_LIMIT], other.vectors[b > B0_LIMIT], cosine)
