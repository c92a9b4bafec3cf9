"""The SN-lasso for lobes of each voxel's own width, at the lowest degree that can show them."""

from dataclasses import replace

import numpy as np

from narm_cli.solver.problem import Effort, Mesh, Pace, Problem
from narm_cli.sphere import harmonics

# For each degree: the width of its sharpest lobe that is nowhere negative, and a mesh for it.
_DEGREES = {
    8: (0.034, Mesh((1, 1, 2, 3), 5)),
    10: (0.025, Mesh((1, 1, 2, 4), 6)),
    12: (0.019, Mesh((1, 1, 2, 4), 7)),
    14: (0.015, Mesh((1, 1, 2, 5))),
}
# The widths that are solved for. Voxels share a rung's matrices.
_RUNGS = np.array(
    [-0.005, 0.003, 0.009, 0.015, 0.019, 0.025, 0.03, 0.034, 0.041, 0.049, 0.059, 0.07]
)
_PACE = Pace(
    grid_weight=32.0, first_rho=0.005, rho_per_gradient=2.0, relaxation=1.9, round_length=5
)
# A coordinate with under this share of degree 2's gain would need an SNR of hundreds to be seen.
_LEAST_GAIN = 0.01


def narrowest(lmax: int) -> float:
    """The least width at which an FOD of this degree draws a lobe."""
    return _DEGREES[max(lmax, 8)][0]


class LobeProblem:
    """`matrix` takes an FOD of degree `lmax`, followed by the tissues, to the data.

    The FOD is a sharp, non-negative one, blurred to the width that is asked for. Lobes that are
    narrower than degree `lmax` can show are fitted at their own width, and drawn at its sharpest.
    No degree under `least` is used.
    """

    def __init__(self, matrix: np.ndarray, lmax: int, least: int) -> None:
        self._count, self._columns = harmonics.coefficient_count(lmax), matrix.shape[1]
        self._rungs: list[tuple[Problem, np.ndarray, float]] = []
        for width in _RUNGS:
            able = [n for n, (own, _) in _DEGREES.items() if own <= width and least <= n]
            degree = min([*able, lmax])
            own, mesh = _DEGREES[max(degree, 8)]
            blur = harmonics.blur(width - own, degree)
            design = np.hstack([matrix[:, : len(blur)] * blur, matrix[:, self._count :]])
            problem = Problem(_visible(design), degree, _PACE, mesh)
            # A narrow crossing parts in the last, short steps, so sharp lobes are solved further.
            self._rungs.append((problem, np.minimum(blur, 1), min(8 / degree, 1)))

    def solve(
        self,
        signals: np.ndarray,
        widths: np.ndarray,
        penalties: np.ndarray,
        mass_weights: np.ndarray,
        effort: Effort,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of `signals`: the coefficients, the fitted signal of the FOD, and whether
        it converged. It is quickest if the rows' `widths` are alike."""
        full = np.zeros((len(signals), self._columns), np.float32)
        fibres, converged = np.zeros_like(signals), np.ones(len(signals), bool)
        places = np.interp(widths, _RUNGS, np.arange(len(_RUNGS)))
        tolerances = np.broadcast_to(effort.tolerance, len(signals))
        for rung, (problem, blur, factor) in enumerate(self._rungs):
            # Each rung hands over to the next across the middle tenth of the way, without a jump.
            shares = np.clip(5.5 - 10 * np.abs(places - rung), 0, 1).astype(np.float32)
            if len(rows := np.flatnonzero(shares)):
                own = replace(effort, tolerance=factor * tolerances[rows])
                solution = problem.solve(
                    signals[rows], penalties[rows], own, None, mass_weights[rows]
                )
                sharp, tissues = np.split(
                    shares[rows, None] * solution.coefficients, [len(blur)], 1
                )
                full[rows, : len(blur)] += sharp * blur
                full[rows, self._count :] += tissues
                fibres[rows] += sharp @ problem.design[:, : len(blur)].T
                converged[rows] &= solution.converged
        return full, fibres, converged


def _visible(design: np.ndarray) -> np.ndarray:
    """The design without its faintest coordinates, each of which would cost the solver a row."""
    left, gains, right = np.linalg.svd(design.astype(np.float64), full_matrices=False)
    gains[gains < _LEAST_GAIN * np.linalg.norm(design[:, 1:6]) / np.sqrt(5)] = 0
    return (left * gains) @ right
