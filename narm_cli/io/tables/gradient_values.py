"""What the numbers of a gradient table mean: units, lengths of vectors, and volumes without one."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.model.gradients import B0_LIMIT, HIGHEST_LISTED_B0, GradientTable
from narm_cli.runtime.messages import counted, note

log = logging.getLogger("narm")

LARGEST_B = 100_000.0
# Rounding a unit vector to two decimals moves its squared length by less than this.
UNIT_TOLERANCE = 0.02

_ZERO = 1e-4
# Listed b-values of b=0 volumes differ by at most this, and the next is this many times higher.
_B0_SCATTER = 25.0
_CLEAR_OF_B0 = 3.0
# Up to this share of the volumes, those without a direction pass for a scanner's trace images.
_FEW_VOLUMES = 0.05


@dataclass(frozen=True, eq=False)
class StoredGradients:
    """A table as stored, with `vectors` (n, 3) turned into scanner space."""

    vectors: np.ndarray
    b_values: np.ndarray
    vector_file: Path | str
    value_file: Path | str


def gradient_table(
    rows: StoredGradients, bvec_axes: np.ndarray | None, b0_threshold: float | None = None
) -> tuple[GradientTable, np.ndarray]:
    """The table of the usable volumes, and a boolean for each volume that picks them.

    b-values up to `b0_threshold` are b=0. Without one, the table itself tells which are.
    """
    listed = _in_standard_units(rows.b_values, rows.value_file)
    if not listed.any():
        raise InputError(
            f"{rows.value_file}: every b-value is zero, so no volume is diffusion-weighted. Give "
            "the weighted series, or convert it again if its b-values were lost."
        )
    lengths = vector_lengths(rows.vectors)
    aimed = lengths >= _ZERO
    b_values = listed.copy()
    b_values[aimed] = _scaled_by_length(listed[aimed], lengths[aimed], rows.vector_file)
    weighted = b_values > _b0_limit(b_values, b0_threshold, rows.value_file)
    faint = weighted & (b_values <= B0_LIMIT)
    reasons = {
        "with b > 0 but no direction. Such a volume is a derived trace image or a mislabelled "
        "b=0": weighted & ~aimed & ~faint,
        f"whose b is above --b0-threshold but, at {B0_LIMIT:g} or less, too low to fit": faint,
    }
    for reason, volumes in reasons.items():
        if volumes.any():
            numbers = ", ".join(map(str, np.flatnonzero(volumes)))
            tell = log.warning if volumes.mean() > _FEW_VOLUMES else note
            tell(
                "%s: leaving out volume %s (counting from 0), %s.",
                rows.vector_file,
                numbers,
                reason,
            )
    kept = ~weighted | (aimed & ~faint)
    directions = np.zeros_like(rows.vectors)
    directions[weighted & kept] = rows.vectors[weighted & kept] / lengths[weighted & kept, None]
    return GradientTable(directions, b_values * weighted, bvec_axes).select(kept), kept


def _b0_limit(b_values: np.ndarray, threshold: float | None, path: Path | str) -> float:
    """The highest b-value that counts as b=0.

    Some scanners list the weighting of their imaging gradients. Such values stand far below all
    others, and either there is no lower one or they run on from the lower ones.
    """
    if threshold is not None:
        if not 0 <= threshold < b_values.max():
            raise InputError(
                f"--b0-threshold is {threshold:g}, but the b-values of {path} reach "
                f"{b_values.max():g}. Give a value from 0 to below that."
            )
        return threshold
    low, high = b_values[b_values <= HIGHEST_LISTED_B0], b_values[b_values > HIGHEST_LISTED_B0]
    zeros, doubtful = low[low <= B0_LIMIT], low[low > B0_LIMIT]
    if len(doubtful) == 0 or len(high) == 0 or high.min() < _CLEAR_OF_B0 * doubtful.max():
        return B0_LIMIT
    if len(zeros) and doubtful.min() - zeros.max() > _B0_SCATTER:
        return B0_LIMIT
    note(
        "%s: taking the %s with b = %.0f to %.0f as b=0. --b0-threshold sets the limit.",
        path,
        counted(len(low), "volume"),
        low.min(),
        low.max(),
    )
    return float(low.max())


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
            note(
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
    # If the lengths told anything more, they would not just repeat the b-values.
    shares = b_values[weighted] / b_values.max()
    if np.ptp(shares) > 0.1 and np.abs(squares / squares.max() - shares).max() <= UNIT_TOLERANCE:
        note(
            "%s: the vectors have the length of q, as in a DSI table, so the b-values hold their "
            "lengths already. Using the b-values as they stand.",
            path,
        )
        return b_values
    # A scheme that goes beyond its nominal b has a shell at that b too, of six or more vectors.
    if squares.max() > 1 + UNIT_TOLERANCE and is_unit.sum() < 6:
        note("%s: the vectors are not normalised. Ignoring their lengths.", path)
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
