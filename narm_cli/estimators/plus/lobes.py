"""The SN-lasso for lobes of each voxel's own width, at the lowest SH order that can show them."""

from dataclasses import replace

import numpy as np

from narm_cli.solver.problem import AdmmParameters, Mesh, Problem, StoppingRule
from narm_cli.sphere import harmonics

# For each SH order: the width of its sharpest lobe that is nowhere negative, and a mesh for it.
_ORDERS = {
    8: (0.034, Mesh((1, 1, 2, 3), 5)),
    10: (0.025, Mesh((1, 1, 2, 4), 6)),
    12: (0.019, Mesh((1, 1, 2, 4), 7)),
    14: (0.015, Mesh((1, 1, 2, 5))),
}
# The widths that are solved for. Voxels share each width's matrices.
_WIDTH_GRID = np.array(
    [-0.005, 0.003, 0.009, 0.015, 0.019, 0.025, 0.03, 0.034, 0.041, 0.049, 0.059, 0.07]
)
_ADMM = AdmmParameters(
    grid_weight=32.0, first_rho=0.005, rho_per_gradient=2.0, relaxation=1.9, round_length=5
)
# A coordinate with under this share of order 2's gain would need an SNR of hundreds to be seen.
_LEAST_GAIN = 0.01


def narrowest(lmax: int) -> float:
    """The least width at which an FOD of this SH order draws a lobe."""
    return _ORDERS[max(lmax, 8)][0]


class LobeProblem:
    """`matrix` takes an FOD of order `lmax`, followed by the tissues, to the data.

    The FOD is a sharp, non-negative one, blurred to the width that is asked for. Lobes that are
    narrower than order `lmax` can show are fitted at their own width, and drawn at its sharpest.
    No SH order under `least` is used.
    """

    def __init__(self, matrix: np.ndarray, lmax: int, least: int) -> None:
        self._count, self._columns = harmonics.coefficient_count(lmax), matrix.shape[1]
        self._problems: list[tuple[Problem, np.ndarray, float]] = []
        for width in _WIDTH_GRID:
            able = [n for n, (own, _) in _ORDERS.items() if own <= width and least <= n]
            order = min([*able, lmax])
            own, mesh = _ORDERS[max(order, 8)]
            blur = harmonics.blur(width - own, order)
            design = np.hstack([matrix[:, : len(blur)] * blur, matrix[:, self._count :]])
            problem = Problem(design, order, _ADMM, mesh, _LEAST_GAIN)
            # A narrow crossing parts in the last, short steps, so sharp lobes are solved further.
            self._problems.append((problem, np.minimum(blur, 1), min(8 / order, 1)))

    def solve(
        self,
        signals: np.ndarray,
        widths: np.ndarray,
        penalties: np.ndarray,
        l0_weights: np.ndarray,
        stopping_rule: StoppingRule,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of `signals`: the coefficients, the fitted signal of the FOD, and whether
        it converged. It is quickest if the rows' `widths` are alike."""
        full = np.zeros((len(signals), self._columns), np.float32)
        fibres, converged = np.zeros_like(signals), np.ones(len(signals), bool)
        places = np.interp(widths, _WIDTH_GRID, np.arange(len(_WIDTH_GRID)))
        tolerances = np.broadcast_to(stopping_rule.tolerance, len(signals))
        for step, (problem, blur, factor) in enumerate(self._problems):
            # Each width hands over to the next across the middle tenth of the way, without a jump.
            shares = np.clip(5.5 - 10 * np.abs(places - step), 0, 1).astype(np.float32)
            if len(rows := np.flatnonzero(shares)):
                own = replace(stopping_rule, tolerance=factor * tolerances[rows])
                solution = problem.solve(
                    signals[rows], penalties[rows], own, None, l0_weights[rows]
                )
                sharp, tissues = np.split(
                    shares[rows, None] * solution.coefficients, [len(blur)], 1
                )
                full[rows, : len(blur)] += sharp * blur
                full[rows, self._count :] += tissues
                fibres[rows] += sharp @ problem.design[:, : len(blur)].T
                converged[rows] &= solution.converged
        return full, fibres, converged
