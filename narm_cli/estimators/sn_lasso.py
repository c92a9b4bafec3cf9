"""The paper's voxel-wise estimator, which its smoothing methods also run on pooled signals."""

import numpy as np

from narm_cli.estimators.task import Outcome, Task
from narm_cli.runtime.rows import for_rows
from narm_cli.smoothing.estimates import Pooled
from narm_cli.solver.penalty import NeedletScores, solve_where_rss_levels_off
from narm_cli.solver.problem import Effort, Problem

_CHUNK = 512
# Fits that only feed the next step's weights.
_ROUGH = Effort(tolerance=1e-2, most_iterations=40)


class SnLasso:
    """The SN-lasso on a task's signals, or on any pooling of them.

    A signal is isotropic when pure noise could have given its λ_max, or a fixed λ exceeds it.
    Rough fits have the data's
    own degree unless `rough_lmax` is given.
    """

    def __init__(self, task: Task, rough_lmax: int | None = None) -> None:
        self._task = task
        self._scores = NeedletScores(task.design)
        self._sharp = task.problem(task.fod_lmax)
        self._rough = task.problem(rough_lmax or task.design.lmax)
        self.data, self._outside = task.observations(task.scales)

    def is_isotropic(self, pooled: Pooled) -> np.ndarray:
        limit = self._scores.noise_limit * np.sqrt(pooled.variances)
        penalty = self._task.options.penalty or 0
        return self._scores.largest(pooled.signals) <= np.maximum(limit, penalty)

    def rough(self, pooled: Pooled, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Quick FODs, on the calling thread, and which are isotropic."""
        signals, isotropic = self._fitted_part(pooled.signals), self.is_isotropic(pooled)
        fods = _flat(self._rough, signals)
        fods[~isotropic] = self._rough.solve(
            signals[~isotropic],
            penalties[~isotropic],
            _ROUGH,
        ).coefficients
        return fods, isotropic

    def sharp(self, pooled: Pooled, isotropic: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """The final FODs of all voxels, and the λ of each."""
        task, problem = self._task, self._sharp
        fods = _flat(problem, self._fitted_part(pooled.signals))
        converged = np.ones(len(fods), bool)
        penalties = np.full(len(fods), task.options.penalty or 0, np.float32)

        def work(rows: np.ndarray) -> None:
            signals = self._fitted_part(pooled.signals[rows])
            if task.options.penalty:
                solution = problem.solve(signals, penalties[rows], task.effort)
            else:
                outside = self._outside[rows] / pooled.neighbours[rows]
                solution, penalties[rows] = solve_where_rss_levels_off(
                    problem, signals, self._scores.largest(signals), outside, task.effort
                )
            fods[rows], converged[rows] = solution.coefficients, solution.converged

        for_rows(np.flatnonzero(~isotropic), _CHUNK, work, "fitting FODs")
        return Outcome(fods, converged, pooled.neighbours), penalties

    def _fitted_part(self, signals: np.ndarray) -> np.ndarray:
        """The coordinates without their padding, and without b=0, which is not fitted."""
        fitted = signals[:, : len(self._sharp.design)].copy()
        fitted[:, 0] = 0
        return fitted


def sn_lasso(task: Task) -> Outcome:
    estimator = SnLasso(task)
    return estimator.sharp(estimator.data, estimator.is_isotropic(estimator.data))[0]


def _flat(problem: Problem, signals: np.ndarray) -> np.ndarray:
    """The best isotropic FODs."""
    constant = problem.design[:, 0]
    fods = np.zeros((len(signals), problem.design.shape[1]), np.float32)
    fods[:, 0] = np.maximum(signals @ (constant / (constant @ constant)).astype(np.float32), 0)
    return fods
