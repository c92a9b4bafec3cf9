"""What the numbers of a gradient table mean: units, lengths of vectors, and volumes without one."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.model.gradients import B0_LIMIT, GradientTable

log = logging.getLogger("narm")

LARGEST_B = 100_000.0
# Rounding a unit vector to two decimals moves its squared length by less than this.
UNIT_TOLERANCE = 0.02

_ZERO = 1e-4


@dataclass(frozen=True, eq=False)
class StoredGradients:
    """A table as stored, with `vectors` (n, 3) turned into scanner space."""

    vectors: np.ndarray
    b_values: np.ndarray
    vector_file: Path | str
    value_file: Path | str


def gradient_table(
    rows: StoredGradients, bvec_axes: np.ndarray | None
) -> tuple[GradientTable, np.ndarray]:
    """The table of the usable volumes, and a boolean for each volume that picks them."""
    b_values = _in_standard_units(rows.b_values, rows.value_file)
    lengths = vector_lengths(rows.vectors)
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
    return GradientTable(directions, np.where(weighted, b_values, 0.0), bvec_axes), kept


def _in_standard_units(b_values: np.ndarray, path: Path | str) -> np.ndarray:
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


def _scaled_by_length(b_values: np.ndarray, lengths: np.ndarray, path: Path | str) -> np.ndarray:
    """b·‖g‖², where vectors are not of unit length because they encode the b-value."""
    weighted = b_values > B0_LIMIT
    squares = lengths[weighted] ** 2
    is_unit = np.abs(squares - 1) <= UNIT_TOLERANCE
    if is_unit.all():
        return b_values
    # A scheme that goes beyond its nominal b has a shell at that b too, of six or more vectors.
    if squares.max() > 1 + UNIT_TOLERANCE and is_unit.sum() < 6:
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


def vector_lengths(vectors: np.ndarray) -> np.ndarray:
    """Each vector's length; 0 for one of NaNs, which some converters write for "none"."""
    return np.nan_to_num(np.linalg.norm(vectors, axis=1))
