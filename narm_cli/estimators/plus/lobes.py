"""The SN-lasso for lobes of a given width, solved at the lowest degree that can show them."""

import numpy as np

from narm_cli.solver.problem import Effort, Pace, Problem
from narm_cli.sphere import harmonics

MASS_WEIGHT = 1900.0
"""The FOD's mass counts this many times in the penalty. That hands isotropic signal to grey matter
and CSF, where it would otherwise end up as small false lobes."""

# The dispersion of each degree's sharpest lobe that is nowhere negative.
_OWN = {8: 0.034, 10: 0.025, 12: 0.019, 14: 0.015}
# A lower degree takes over across this much dispersion.
_HANDOVER = 0.003
_PACE = Pace(grid_weight=8.0, first_rho=0.02, rho_per_gradient=4.0, relaxation=1.9)


class LobeProblem:
    """`matrix` takes an FOD of degree `lmax`, followed by the tissues, to the data.

    The FOD is a sharp one, spread so that its lobes are broader by the `dispersion` than degree 14
    allows. No degree under `least` is used.
    """

    def __init__(self, matrix: np.ndarray, lmax: int, dispersion: float, least: int) -> None:
        self._count, self._width = harmonics.coefficient_count(lmax), matrix.shape[1]
        wanted, left = _OWN[14] + dispersion, 1.0
        self._parts: list[tuple[Problem, np.ndarray, float]] = []
        for degree in [*(n for n in (8, 10) if least <= n < lmax), lmax]:
            lacking = wanted - _OWN.get(degree, np.inf)
            share = left if degree == lmax else left * float(np.clip(lacking / _HANDOVER, 0, 1))
            if share > 0:
                n = harmonics.degrees(degree)
                spread = np.exp(-max(lacking, 0) * n * (n + 1))
                design = np.hstack([matrix[:, : len(n)] * spread, matrix[:, self._count :]])
                self._parts.append((Problem(design, degree, MASS_WEIGHT, _PACE), spread, share))
                left -= share

    def solve(
        self, signals: np.ndarray, penalties: np.ndarray, effort: Effort
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients for each row of `signals`, and which converged."""
        full = np.zeros((len(signals), self._width), np.float32)
        converged = np.ones(len(signals), bool)
        for problem, spread, share in self._parts:
            solution = problem.solve(signals, penalties, effort)
            full[:, : len(spread)] += share * spread * solution.coefficients[:, : len(spread)]
            full[:, self._count :] += share * solution.coefficients[:, len(spread) :]
            converged &= solution.converged
        return full, converged
