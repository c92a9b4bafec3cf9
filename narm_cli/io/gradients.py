"""FSL's and MRtrix3's gradient files, to a table in scanner space and back."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.gradient_files import GradientFiles
from narm_cli.io.images import Image
from narm_cli.io.outputs import write_text
from narm_cli.io.paths import is_there
from narm_cli.io.text import format_rows, read_table
from narm_cli.model.gradients import B0_LIMIT, GradientTable

log = logging.getLogger("narm")

LARGEST_B = 100_000.0

# Rounding a unit vector to two decimals moves its squared length by less than this.
_UNIT = 0.02
_ZERO = 1e-4
_SAME_AXIS = float(np.cos(np.radians(1.0)))


@dataclass(frozen=True, eq=False)
class _Rows:
    """A table as stored, with `vectors` (n, 3) turned into scanner space."""

    vectors: np.ndarray
    b_values: np.ndarray
    vector_file: Path
    value_file: Path


def load_gradients(files: GradientFiles, image: Image) -> tuple[GradientTable, np.ndarray]:
    """The table of the image's usable volumes, and a boolean for each volume that picks them."""
    if files.grad:
        rows = _read_mrtrix(files.grad, image)
        if files.bval and files.bvec:
            _mention_rival(rows, files.bval, files.bvec, image)
    else:
        assert files.bval and files.bvec
        rows = _read_fsl(files.bval, files.bvec, image)
        _question_bvec(rows, image)
    log.info("gradients from %s", " and ".join(map(str, {rows.value_file: 0, rows.vector_file: 0})))

    b_values = _in_standard_units(rows.b_values, rows.value_file)
    lengths = _lengths(rows.vectors)
    aimless = (b_values > B0_LIMIT) & (lengths < _ZERO)
    if aimless.any():
        log.warning(
            "%s: leaving out volume %s (counting from 0), with b > 0 but no direction. "
            "Such a volume is a derived trace image or a mislabelled b=0.",
            rows.vector_file,
            ", ".join(map(str, np.flatnonzero(aimless))),
        )
    kept = ~aimless
    vectors, lengths = rows.vectors[kept], lengths[kept]
    b_values = _scaled_by_length(b_values[kept], lengths, rows.vector_file)
    weighted = b_values > B0_LIMIT
    directions = np.zeros_like(vectors)
    directions[weighted] = vectors[weighted] / lengths[weighted, None]
    return GradientTable(directions, np.where(weighted, b_values, 0.0)), kept


def save_gradients(bval: Path, bvec: Path, table: GradientTable, affine: np.ndarray) -> None:
    """Write FSL's pair of files for an image with this `affine`."""
    write_text(bval, format_rows(table.b_values[None]))
    write_text(bvec, format_rows(np.round(table.directions @ frames.bvec_frame(affine), 10).T))


def _read_fsl(bval: Path, bvec: Path, image: Image) -> _Rows:
    b_values = _read_columns(bval, 1, "b-values", image)[:, 0]
    vectors = _read_columns(bvec, 3, "vectors", image)
    with np.errstate(all="ignore"):
        return _Rows(vectors @ frames.bvec_frame(image.header.affine).T, b_values, bvec, bval)


def _read_mrtrix(grad: Path, image: Image) -> _Rows:
    table = _read_columns(grad, 4, "entries `x y z b`", image)
    if (np.abs(table[:, :3]) > B0_LIMIT).any() and (np.abs(table[:, 3]) < 2).all():
        raise InputError(f"{grad} does not have its b-values last. Order its columns `x y z b`.")
    return _Rows(table[:, :3], table[:, 3], grad, grad)


def _read_columns(path: Path, width: int, entries: str, image: Image) -> np.ndarray:
    """The table (volumes, width), from a file that holds it either way round."""
    volumes = image.header.volumes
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


def _in_standard_units(b_values: np.ndarray, path: Path) -> np.ndarray:
    if not (valid := b_values >= 0).all():
        volume = np.argmin(valid)
        raise InputError(
            f"{path}: the b-value of volume {volume} (counting from 0) is {b_values[volume]:g}. "
            "Correct it to a number that is not negative."
        )
    largest = b_values.max()
    for unit, factor in (("ms/µm²", 1e3), ("s/m²", 1e-6)):
        if 300 <= largest * factor <= 30_000:
            log.warning(
                "%s: the largest b-value is %g, so taking the unit as %s and converting to s/mm².",
                path,
                largest,
                unit,
            )
            return b_values * factor
    if largest > LARGEST_B:
        raise InputError(
            f"{path} has b = {largest:g}, above the limit of {LARGEST_B:g}. Give b in s/mm²."
        )
    return b_values


def _scaled_by_length(b_values: np.ndarray, lengths: np.ndarray, path: Path) -> np.ndarray:
    """b·‖g‖², where vectors are not of unit length because they encode the b-value."""
    weighted = b_values > B0_LIMIT
    squares = lengths[weighted] ** 2
    is_unit = np.abs(squares - 1) <= _UNIT
    if is_unit.all():
        return b_values
    # A scheme that goes beyond its nominal b has a shell at that b too, of six or more vectors.
    if squares.max() > 1 + _UNIT and is_unit.sum() < 6:
        log.warning("%s: the vectors are not normalised. Ignoring their lengths.", path)
        return b_values
    scaled = np.where(weighted, b_values * lengths**2, b_values)
    if scaled.max() > LARGEST_B:
        raise InputError(f"{path} has a vector of length {lengths.max():g}. Correct it to 1.")
    log.warning(
        "%s: %d vectors are not of unit length. Scaling each b-value by the squared length, as "
        "MRtrix3 does; normalise the vectors if the b-values are right as they stand.",
        path,
        np.count_nonzero(~is_unit),
    )
    return scaled


def _mention_rival(rows: _Rows, bval: Path, bvec: Path, image: Image) -> None:
    try:
        agree = _agree(rows, _read_fsl(bval, bvec, image))
    except InputError:
        agree = False
    if not agree:
        log.warning(
            "%s disagrees with %s and %s. Using the former, which is the right one in QSIPrep's "
            "output; give --bval and --bvec to use the others.",
            rows.vector_file,
            bval,
            bvec,
        )


def _question_bvec(rows: _Rows, image: Image) -> None:
    """Warn of the known ways in which a bvec file is not in the frame that FSL defines."""
    bvec, affine = rows.vector_file, image.header.affine
    if frames.is_sheared(affine):
        log.warning(
            "%s has sheared axes. Turning %s by the nearest rotation; --grad avoids the doubt.",
            image.path,
            bvec,
        )
    if is_there(sibling := bvec.with_suffix(".b")):
        try:
            agree = _agree(rows, _read_mrtrix(sibling, image))
        except InputError:
            return
        if not agree:
            log.warning(
                "%s disagrees with %s beside it. For QSIPrep's output, give the latter as --grad.",
                bvec,
                sibling,
            )
    elif bvec.name.endswith("desc-preproc_dwi.bvec") and aff2axcodes(affine) == ("L", "P", "S"):
        log.warning(
            "%s looks like QSIPrep's, whose bvec files lack FSL's flip of x. If it is, use --grad "
            "with the .b file that QSIPrep wrote beside it.",
            bvec,
        )


def _agree(one: _Rows, other: _Rows) -> bool:
    """Whether two tables have the same axes and b-values, to within rounding."""
    lengths, other_lengths = _lengths(one.vectors), _lengths(other.vectors)
    with np.errstate(all="ignore"):
        b, other_b = one.b_values * lengths**2, other.b_values * other_lengths**2
        cosines = np.abs((one.vectors * other.vectors).sum(axis=1)) / (lengths * other_lengths)
    same_b = np.allclose(b, other_b, rtol=2 * _UNIT, atol=B0_LIMIT)
    return same_b and not (cosines[b > B0_LIMIT] < _SAME_AXIS).any()


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """Each vector's length; 0 for one of NaNs, which some converters write for "none"."""
    return np.nan_to_num(np.linalg.norm(vectors, axis=1))
