"""The paper's voxel-wise estimator, which its smoothing methods also run on smoothed signals."""

import numpy as np

from narm_cli.estimators.inputs import FitInputs, VoxelFits
from narm_cli.runtime.rows import for_rows
from narm_cli.smoothing.published.estimates import Smoothed
from narm_cli.solver.penalty import NeedletScores, solve_where_rss_levels_off
from narm_cli.solver.problem import Problem, StoppingRule

_CHUNK = 512
# Fits that only feed the next step's weights.
_ROUGH = StoppingRule(tolerance=1e-2, most_iterations=40)


class SnLasso:
    """The SN-lasso on a task's signals, or on any smoothing of them.

    A signal is isotropic when pure noise could have given its λ_max, or a fixed λ exceeds it.
    Rough fits have the data's
    own SH order unless `rough_lmax` is given.
    """

    def __init__(self, inputs: FitInputs, rough_lmax: int | None = None) -> None:
        self._inputs = inputs
        self._scores = NeedletScores(inputs.design)
        self._sharp = inputs.problem(inputs.fod_lmax)
        self._rough = inputs.problem(rough_lmax or inputs.design.lmax)
        self.data, self._outside = inputs.observations(inputs.scales)

    def is_isotropic(self, smoothed: Smoothed) -> np.ndarray:
        limit = self._scores.noise_limit * np.sqrt(smoothed.variances)
        penalty = self._inputs.options.penalty or 0
        return self._scores.largest(smoothed.signals) <= np.maximum(limit, penalty)

    def rough(self, smoothed: Smoothed, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Quick FODs, on the calling thread, and which are isotropic."""
        signals, isotropic = self._fitted_part(smoothed.signals), self.is_isotropic(smoothed)
        fods = _flat(self._rough, signals)
        fods[~isotropic] = self._rough.solve(
            signals[~isotropic],
            penalties[~isotropic],
            _ROUGH,
        ).coefficients
        return fods, isotropic

    def sharp(self, smoothed: Smoothed, isotropic: np.ndarray) -> tuple[VoxelFits, np.ndarray]:
        """The final FODs of all voxels, and the λ of each."""
        inputs, problem = self._inputs, self._sharp
        fods = _flat(problem, self._fitted_part(smoothed.signals))
        converged = np.ones(len(fods), bool)
        penalties = np.full(len(fods), inputs.options.penalty or 0, np.float32)

        def work(rows: np.ndarray) -> None:
            signals = self._fitted_part(smoothed.signals[rows])
            if inputs.options.penalty:
                solution = problem.solve(signals, penalties[rows], inputs.stopping_rule)
            else:
                outside = self._outside[rows] / smoothed.neighbours[rows]
                solution, penalties[rows] = solve_where_rss_levels_off(
                    problem, signals, self._scores.largest(signals), outside, inputs.stopping_rule
                )
            fods[rows], converged[rows] = solution.coefficients, solution.converged

        for_rows(np.flatnonzero(~isotropic), _CHUNK, work, "fitting FODs")
        return VoxelFits(fods, converged, smoothed.neighbours), penalties

    def _fitted_part(self, signals: np.ndarray) -> np.ndarray:
        """The coordinates without their padding, and without b=0, which is not fitted."""
        fitted = signals[:, : len(self._sharp.design)].copy()
        fitted[:, 0] = 0
        return fitted


def sn_lasso(inputs: FitInputs) -> VoxelFits:
    estimator = SnLasso(inputs)
    return estimator.sharp(estimator.data, estimator.is_isotropic(estimator.data))[0]


def _flat(problem: Problem, signals: np.ndarray) -> np.ndarray:
    """The best isotropic FODs."""
    constant = problem.design[:, 0]
    fods = np.zeros((len(signals), problem.design.shape[1]), np.float32)
    fods[:, 0] = np.maximum(signals @ (constant / (constant @ constant)).astype(np.float32), 0)
    return fods
