"""Shells whose volumes fall into two groups, as when a converter wrote one b-value for two."""

import numpy as np

from narm_cli.calibration.prediction import TOLERATED_ERROR
from narm_cli.calibration.repair.record import SplitShell
from narm_cli.model.gradients import FEWEST_DIRECTIONS, GradientTable
from narm_cli.sphere import harmonics

# The groups' means are so many standard deviations apart; halving one normal sample gives 2.7. The
# smaller has this share of the shell, and is otherwise a matter of outliers.
_SEPARATION, _LEAST_SHARE = 6.0, 0.2


def split_shells(logs: np.ndarray, table: GradientTable) -> tuple[SplitShell, ...]:
    """The shells in which `logs`, each volume's log mean signal, have two levels."""
    found = []
    for shell, b_value in enumerate(table.shells if table.has_shells else ()):
        own = (table.shell_of == shell) & ~table.is_b0
        # With fewer volumes beyond the tensor's, its misfit could pass for two groups.
        if own.sum() < FEWEST_DIRECTIONS + harmonics.coefficient_count(2):
            continue
        decays = np.maximum(logs[table.is_b0].mean() - logs[own], TOLERATED_ERROR)
        # A wrong b-value shifts the log of the apparent diffusivity, alike in all directions.
        slowness = np.log(table.b_values[own] / decays)
        tensor = harmonics.basis(table.directions[own], 2)
        # The fibres' mean anisotropy and the groups each blur the other, so they take turns.
        isotropic = slowness - tensor @ np.linalg.lstsq(tensor, slowness)[0]
        for _ in range(3):
            brighter = _upper_group(isotropic)
            *shape, gap = np.linalg.lstsq(np.c_[tensor, brighter], slowness)[0]
            isotropic = slowness - tensor @ shape
        squares = np.sum((isotropic - gap * brighter) ** 2) / (own.sum() - len(shape) - 1)
        distinct = gap > _SEPARATION * max(np.sqrt(squares), TOLERATED_ERROR)
        if distinct and min(brighter.mean(), 1 - brighter.mean()) >= _LEAST_SHARE:
            sizes = int(brighter.sum()), int(np.sum(~brighter))
            ratio = np.exp(logs[own][brighter].mean() - logs[own][~brighter].mean())
            found.append(SplitShell(round(b_value), *sizes, round(float(ratio), 2)))
    return tuple(found)


def _upper_group(values: np.ndarray) -> np.ndarray:
    """Which values lie above the cut that leaves the least variance within two groups."""
    ordered, below = np.sort(values), np.arange(1, len(values))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * below[::-1])
    return values > ordered[np.argmax(between)]
