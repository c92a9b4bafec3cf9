"""How narm-plus turns observations into FODs: an SN-lasso for the shape, then the fractions."""

from dataclasses import replace

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.plus.fractions import fit_fractions
from narm_cli.estimators.plus.lobes import LobeProblem
from narm_cli.estimators.plus.settings import Settings
from narm_cli.estimators.plus.tissue_prior import TissuePrior
from narm_cli.runtime.rows import for_rows
from narm_cli.solver.penalty import NeedletScores
from narm_cli.sphere import harmonics

# In grey matter the FOD's l=0 term counts this many times in the penalty. That hands isotropic
# signal to grey matter and CSF, where it would otherwise end up as small false lobes.
_GREY_L0_WEIGHT = 1900.0
# The weight falls with this power of the probability that a voxel is no crossing.
_RELEASE = 4
# A penalty that decides only between tissues that fit alike.
_TIE = 1e-6
# Over 1, so that a slight chance of hidden fibres does not fill a lesion.
_FILL_POWER = 1.5
# The share of a signal that the solver's tolerance can leave as anisotropy.
_RIPPLE = 2e-3
# Under this share of a fibre's anisotropy, noise blurs a voxel's peaks far more than the solver
# does. Its tolerance then widens, by up to this factor.
_WHITE_MATTER, _MOST_TOLERANCE_FACTOR = 0.3, 5


def l0_weights(prior: TissuePrior) -> np.ndarray:
    """How many times each voxel's l=0 term counts in the lasso's penalty."""
    return _GREY_L0_WEIGHT * (1 - np.minimum(prior.crossing, 1)) ** _RELEASE


class Deconvolver:
    """Fits signals by the `matrix` of some `Observations`, whose columns the results have."""

    def __init__(self, inputs: FitInputs, matrix: np.ndarray, settings: Settings) -> None:
        design, self._inputs, self._matrix = inputs.design, inputs, matrix
        self._lobes = LobeProblem(matrix, inputs.fod_lmax, design.lmax)
        self._needlet_share = settings.needlet_share
        self._per_error = np.float32(settings.penalty * NeedletScores(design).noise_level)
        fibre = matrix[:, :6] @ harmonics.basis(np.eye(3)[:1], 2)[0]
        self._of_fibre = np.linalg.norm(fibre[design.bands[1]]) / np.linalg.norm(fibre)

    def penalties(self, errors: np.ndarray) -> np.ndarray:
        """Each voxel's λ, for these standard errors of its signal, unless the user has set it."""
        inputs = self._inputs
        if inputs.options.penalty:
            return inputs.options.penalty * inputs.scales / inputs.s0
        return self._per_error * errors

    def fit(
        self,
        signals: np.ndarray,
        widths: np.ndarray,
        errors: np.ndarray,
        penalties: np.ndarray,
        prior: TissuePrior,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's coefficients, and whether they converged.

        With A the matrix, C the needlets and G the blur to the row's width, this minimises

            ½‖signal − A(G·Cβ, t)‖² + penalty · (‖β‖₁ + l0_weight · f₀₀)

        over FODs Cβ ≥ 0 and tissues t ≥ 0, and then refits the fractions without the penalty.
        Where the `prior` doubts that there is any fibre, the fit is blended with an isotropic one.
        """
        full = np.zeros((len(signals), self._matrix.shape[1]), np.float32)
        converged, shares, weights = np.ones(len(signals), bool), prior.shares, l0_weights(prior)

        def flatten(rows: np.ndarray) -> None:
            isotropic = (self._matrix[:, 0], self._matrix[:, -2:])
            fractions = fit_fractions(signals[rows], *isotropic, weights[rows] * penalties[rows])
            full[rows[:, None], [0, -2, -1]] = fractions * (1 - shares[rows, None])

        def work(rows: np.ndarray) -> None:
            share = self._needlet_share
            given = (widths[rows], penalties[rows] * share, weights[rows] / share)
            own, converged[rows] = self._solve(signals[rows], *given)
            self._add_isotropic_white(own, signals[rows], errors[rows], prior.select(rows))
            full[rows] += shares[rows, None] * own

        for_rows(np.flatnonzero(shares < 1), 8192, flatten, "fitting tissues")
        some = np.flatnonzero(shares)
        for_rows(some[np.argsort(widths[some], kind="stable")], 2048, work, "fitting FODs")
        return full, converged

    def _add_isotropic_white(
        self, full: np.ndarray, signals: np.ndarray, errors: np.ndarray, prior: TissuePrior
    ) -> None:
        """In white matter, part anew the mean signal that the lobes leave.

        One shell cannot tell grey matter from a mixture of white matter and CSF. So this lies
        between the least white matter that the decay allows and no grey matter at all, as far
        towards the second as the `prior` expects hidden fibres and the shells agree.
        """
        matrix = self._matrix[: self._inputs.design.shell_count].astype(np.float64)
        rest = signals[:, : len(matrix)] - full[:, :-2] @ matrix[:, :-2].T
        least = fit_fractions(rest, matrix[:, 0], matrix[:, -2:], _TIE)
        most = fit_fractions(rest, matrix[:, 0], matrix[:, -2:] * [0, 1])
        misfits = [np.sum((rest - a @ matrix[:, [0, -2, -1]].T) ** 2, 1) for a in (least, most)]
        agreement = np.exp(-np.maximum(misfits[1] - misfits[0], 0) / (2 * errors**2))
        fractions = least + (prior.filled**_FILL_POWER * agreement)[:, None] * (most - least)
        full[:, 0] += prior.white * fractions[:, 0]
        full[:, -2:] += prior.white[:, None] * (fractions[:, 1:] - full[:, -2:])

    def _solve(
        self, signals: np.ndarray, widths: np.ndarray, penalties: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        stopping_rule, design = self._inputs.stopping_rule, self._inputs.design
        sizes = np.linalg.norm(signals, axis=1)
        order2 = np.linalg.norm(signals[:, design.bands[1]], axis=1)
        factors = _WHITE_MATTER * self._of_fibre * sizes / (order2 + 1e-12)
        tolerances = stopping_rule.tolerance * np.clip(factors, 1, _MOST_TOLERANCE_FACTOR)
        stopping_rule = replace(stopping_rule, tolerance=tolerances)
        full, fibres, converged = self._lobes.solve(
            signals, widths, penalties, weights, stopping_rule
        )
        # Where the penalties left next to nothing, the solver's ripples must not pass for peaks.
        is_flat = np.linalg.norm(fibres[:, design.shell_count :], axis=1) < _RIPPLE * sizes
        full[is_flat, 1:-2] = 0
        # The penalty shrinks an FOD the more, the more noise there is. A refit undoes that, but
        # hardly where the penalty had left little, since that may well be noise.
        fractions = fit_fractions(signals, fibres, self._matrix[:, -2:])
        trust = ~is_flat[:, None] / np.maximum(fractions[:, :1], 1)
        full[:, :-2] *= 1 + trust * (fractions[:, :1] - 1)
        full[:, -2:] += trust * (fractions[:, 1:] - full[:, -2:])
        return full, converged
