"""The volumes and voxels of a scan that an estimator can work with."""

from collections.abc import Sequence

import numpy as np

from narm_cli.errors import InputError
from narm_cli.model.exclusions import ranges
from narm_cli.model.gradients import (
    B0_LIMIT,
    FEWEST_DIRECTIONS,
    HIGHEST_LISTED_B0,
    GradientTable,
    listing,
    match_shells,
)
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import counted, note
from narm_cli.runtime.refusals import refuse

# Repairs and the noise level relate every volume to every other, so time outgrows their number.
_MOST_VOLUMES = 2048

# The usual sets of twelve directions are uneven enough to fall short by this many.
_SPARE_DIRECTIONS = 2
_LIKE_VOLUMES = 20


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


def not_excluded(table: GradientTable, excluded: Sequence[int], name: str) -> np.ndarray:
    """Which volumes are left without those `excluded`, which are numbered as in the image."""
    count = table.image_volumes or len(table)
    if beyond := [number for number in excluded if number >= count]:
        raise InputError(
            f"--exclude-volumes has {ranges(beyond)}, but {name} has {count} volumes. They count "
            f"from 0, so give numbers up to {count - 1}."
        )
    kept = ~np.isin(table.volume_numbers, excluded)
    if not kept.all():
        rest = table.select(kept)
        directions = rest.distinct_directions
        if not rest.is_b0.any() or directions < FEWEST_DIRECTIONS:
            left = (
                counted(directions, "distinct direction") if rest.is_b0.any() else "no b=0 volume"
            )
            raise InputError(
                f"--exclude-volumes leaves {name} with {left}, but an FOD needs a b=0 volume and "
                f"{FEWEST_DIRECTIONS} directions. Exclude fewer volumes."
            )
        numbers = ranges(table.volume_numbers[~kept])
        note(
            "%s: leaving out %s as asked: %s.", name, counted(int(np.sum(~kept)), "volume"), numbers
        )
    return kept


def can_spare(table: GradientTable, volumes: np.ndarray) -> bool:
    """Whether the table keeps its shells, and enough directions, without these volumes."""
    rest = table.select(~volumes)
    if not rest.is_b0.any() or rest.distinct_directions < FEWEST_DIRECTIONS:
        return False
    same = len(rest.shells) == len(table.shells) or not table.has_shells
    return same and rest.has_shells == table.has_shells


def like_volumes(table: GradientTable) -> list[np.ndarray]:
    """Groups of like contrast by rising b: the shells, or else b=0 and runs of nearby b-values."""
    if table.has_shells:
        return [np.flatnonzero(table.shell_of == shell) for shell in range(len(table.shells))]
    b0, rest = np.split(np.argsort(table.b_values, kind="stable"), [table.is_b0.sum()])
    return [b0, *np.array_split(rest, max(len(rest) // _LIKE_VOLUMES, 1))]


def among_peers(values: np.ndarray, table: GradientTable, quantile: float = 0.5) -> np.ndarray:
    """For each volume, that quantile of its shell or, without shells, of the seven nearest in b."""
    if table.has_shells:
        groups, own = np.eye(len(table.shells), dtype=bool)[:, table.shell_of], table.shell_of
    else:
        gaps, own = np.abs(table.b_values[:, None] - table.b_values), np.arange(len(table))
        groups = (gaps <= np.sort(gaps)[:, :7][:, -1:]) & (table.is_b0[:, None] == table.is_b0)
    return np.array([np.quantile(values[group], quantile) for group in groups])[own]


def require_enough(table: GradientTable, name: str) -> None:
    """Refuse a gradient table from which no FOD can be had."""
    if len(table) > _MOST_VOLUMES:
        raise InputError(
            f"{name} has {len(table):,} volumes, but narm fits up to {_MOST_VOLUMES:,}. Average "
            "its repeats, or take a part of it with `mrconvert -coord 3`."
        )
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


def require_spread(table: GradientTable, name: str) -> None:
    """Refuse directions that are enough in number, but not in what they determine."""
    if table.determined_directions < FEWEST_DIRECTIONS - _SPARE_DIRECTIONS:
        refuse(
            f"{name}: its {table.distinct_directions} distinct directions lie so close together, "
            f"or so near one plane, that they tell only as much as {table.determined_directions}. "
            "Crossing fibres cannot be resolved, so fit a tensor instead."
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
