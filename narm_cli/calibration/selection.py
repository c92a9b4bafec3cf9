"""The volumes and voxels of a scan that an estimator can work with."""

import logging
from collections.abc import Sequence

import numpy as np

from narm_cli.errors import InputError
from narm_cli.model.gradients import (
    B0_LIMIT,
    FEWEST_DIRECTIONS,
    HIGHEST_LISTED_B0,
    GradientTable,
    listing,
    match_shells,
)
from narm_cli.model.scan import Scan

log = logging.getLogger("narm")

# The usual sets of twelve directions are uneven enough to fall short by this many.
_SPARE_DIRECTIONS = 2


def chosen_volumes(scan: Scan, shells: Sequence[float] | None) -> np.ndarray:
    """Which volumes belong to b=0 or to one of `shells`; all of them by default."""
    table = scan.gradients
    if shells is None:
        return np.ones(len(table), bool)
    wanted = np.array([b for b in shells if not 0 <= b <= B0_LIMIT], float)
    found = match_shells(wanted, table.shells)
    if (absent := (found < 0) & ~((wanted > 0) & (wanted <= HIGHEST_LISTED_B0))).any():
        raise InputError(
            f"{scan.name} has no shell at b = {listing(wanted[absent])}. "
            f"Choose --shells from {listing(table.shells)}."
        )
    return table.is_b0 | np.isin(table.shell_of, found)


def require_enough(table: GradientTable, name: str) -> None:
    """Refuse a gradient table from which no FOD can be had."""
    if not table.is_b0.any():
        raise InputError(
            f"{name} has no b=0 volume to use. Add the scan's b=0 volumes to the image and the "
            "gradient table or, if they are listed at a higher b, give it as --b0-threshold."
        )
    if table.distinct_directions < FEWEST_DIRECTIONS:
        raise InputError(
            f"{name} has {table.distinct_directions} distinct directions, but an FOD "
            f"needs at least {FEWEST_DIRECTIONS}. Use more shells, join it with the subject's "
            "other runs, or fit a tensor instead."
        )


def question_directions(table: GradientTable, name: str) -> None:
    """Warn of directions that are enough in number, but not in what they determine."""
    if table.determined_directions < FEWEST_DIRECTIONS - _SPARE_DIRECTIONS:
        log.warning(
            "%s: its %d distinct directions lie so close together, or so near one plane, that they "
            "tell only as much as %d. Crossing fibres cannot be resolved; trust only the main "
            "direction, or fit a tensor instead.",
            name,
            table.distinct_directions,
            table.determined_directions,
        )


def usable_voxels(
    scan: Scan, mask: str | None = "its mask", *, usable: np.ndarray | None = None
) -> np.ndarray:
    """Which voxels can be fitted; there must be one. `mask` is the name of the mask, if any.

    A caller that knows them already gives them as `usable`.
    """
    usable = scan.usable() if usable is None else usable
    if not usable.any():
        raise InputError(
            f"{scan.name} has no voxel with finite values and a positive b=0 signal"
            + (f" in {mask}. Check that the two belong together." if mask else ". Check the image.")
        )
    return usable
