"""How narm-plus turns pooled signals into FODs: the SN-lasso, with λ and degree from the noise."""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.model import rician
from narm_cli.solver.penalty import NeedletScores
from narm_cli.solver.problem import Effort, Problem
from narm_cli.sphere import harmonics
from narm_cli.sphere.peaks import peaks_of_block

_BROAD_DEGREE = 8
# The share of a signal that the solver's tolerance can leave as anisotropy.
_RIPPLE = 2e-3
# Enough of the sharp fit to tell whether the rest of it will be needed.
_GLIMPSE = Effort(tolerance=1e-2, most_iterations=20)


@dataclass(frozen=True, kw_only=True)
class Deconvolution:
    """The settings of the final fit. Only the benchmark of each part's worth changes them.

    Attributes:
        penalty: λ, in standard deviations of a needlet's score under the pooled noise.
        mass_weight: The penalty on the FOD's mass, as a multiple of λ. It hands isotropic signal
            to the isotropic terms, where it would otherwise end up as small false lobes.
        floor_rounds: Rounds of taking the Rician bias off the signal.
        b0_weight: The weight of b=0 beside tissues. It varies with T2 and flow by far more than
            its noise, so it should set the CSF but not bend the FOD.
        evidence: The F statistic at which the sharp and the broad FOD count alike. The sharp one
            begins to count at half of this, and has all the weight at one and a half times it.
        faint: The pooled contrast under which a single sharp lobe is kept without that test.
    """

    penalty: float = 0.004
    mass_weight: float = 1900.0
    floor_rounds: int = 5
    b0_weight: float = 0.05
    evidence: float = 20.0
    faint: float = 25.0


class Deconvolver:
    """Fits rows of signals on the calling thread. Results have the columns of `Design.matrix`."""

    def __init__(self, inputs: FitInputs, settings: Deconvolution) -> None:
        self._inputs, self._settings = inputs, settings
        design = inputs.design
        self.scores = NeedletScores(design)
        self._basis = design.basis.astype(np.float32)
        self._tissue_count = design.tissues.shape[1]
        self._weights = np.ones(len(design.fibres), np.float32)
        self._weights[0] = settings.b0_weight if self._tissue_count else 0
        # One shell cannot tell tissues apart. Its isotropic term is the FOD's own flat part.
        isotropic = design.tissues if self._tissue_count else design.fibres[:, :1]

        def problem(lmax: int) -> Problem:
            matrix = np.hstack([harmonics.with_degree(design.fibres, lmax), isotropic])
            return Problem(self._weights[:, None] * matrix, lmax, settings.mass_weight)

        self._flat, self._sharp = problem(0), problem(inputs.fod_lmax)
        broad = max(_BROAD_DEGREE, design.lmax)
        self._broad = problem(broad) if settings.evidence and broad < inputs.fod_lmax else None
        self._isotropic_count = isotropic.shape[1]
        self.width = harmonics.coefficient_count(inputs.fod_lmax) + self._tissue_count

    def fit(
        self, rows: np.ndarray, signals: np.ndarray, noise: np.ndarray, isotropic: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients for the `signals` of these rows of the task, and which converged."""
        signals = self._without_floor(signals[:, : len(self._weights)], rows) * self._weights
        penalties = self._settings.penalty * self.scores.noise_level * noise
        if self._inputs.options.penalty:
            penalties = self._inputs.options.penalty * self._inputs.scales[rows] / self._inputs.s0
        full = np.empty((len(rows), self._sharp.design.shape[1]), np.float32)
        converged = np.empty(len(rows), bool)
        for own, fit in [(isotropic, self._fit_flat), (~isotropic, self._fit_fibres)]:
            full[own], converged[own] = fit(signals[own], penalties[own], noise[own])
        # Where the penalties left next to nothing, the solver's ripples must not pass for peaks.
        fibres = self._inputs.design.fibres[:, 1:].astype(np.float32)
        explained = np.linalg.norm(full[:, 1 : 1 + fibres.shape[1]] @ fibres.T, axis=1)
        least = np.maximum(noise / 2, _RIPPLE * np.linalg.norm(signals, axis=1))
        full[explained < least, 1 : -self._isotropic_count] = 0
        if not self._tissue_count:
            full[:, 0] += full[:, -1]
        return full[:, : self.width], converged

    def _without_floor(self, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Signals whose Rician means are about `means`. Few rounds, since more amplify noise."""
        floors = self._inputs.calibration.noise.floors[rows, None] / np.float32(self._inputs.s0)
        signals = means
        for _ in range(self._settings.floor_rounds if floors.all() else 0):
            signals = means - floors * rician.bias(signals @ self._basis.T / floors) @ self._basis
        return signals

    def _fit_flat(
        self, signals: np.ndarray, penalties: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        solution = self._flat.solve(signals, penalties, self._inputs.effort)
        return self._widened(np.maximum(solution.coefficients, 0)), solution.converged

    def _fit_fibres(
        self, signals: np.ndarray, penalties: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A blend of a sharp and a broad FOD, by how much better the sharp one fits.

        At a high degree a fan of fibres splits into lobes wherever the noise puts them; at a
        low one, narrow crossings merge. Only real sharpness lowers the RSS by much.
        """
        effort = self._inputs.effort
        if self._broad is None:
            sharp = self._sharp.solve(signals, penalties, effort)
            return sharp.coefficients, sharp.converged
        states = self._broad.cold_states(len(signals))
        broad = self._broad.solve(signals, penalties, effort, states)
        broad_rss = self._broad.rss(signals, broad.coefficients)

        def sharp_share(rows: np.ndarray | slice, sharp: np.ndarray) -> np.ndarray:
            rss = self._sharp.rss(signals[rows], sharp)
            variance = np.maximum(rss / signals.shape[1], noise[rows] ** 2 / 2)
            statistic = (broad_rss[rows] - rss) / variance
            share = np.clip(statistic / self._settings.evidence - 0.5, 0, 1)
            return np.maximum(share, self._is_faint_fibre(signals[rows], noise[rows], sharp))

        # Both degrees have the same needlets and grid, so the broad fit is a warm start.
        glimpse = self._sharp.solve(signals, penalties, _GLIMPSE, states).coefficients
        rows = np.flatnonzero(sharp_share(slice(None), glimpse) > 0)
        # A narrow crossing is slow to part from the one lobe that it starts as.
        patient = Effort(effort.tolerance / 2, effort.most_iterations)
        sharp = self._sharp.solve(signals[rows], penalties[rows], patient, states[rows])
        fods, converged = self._widened(broad.coefficients), broad.converged
        shares = sharp_share(rows, sharp.coefficients)
        fods[rows] += shares[:, None] * (sharp.coefficients - fods[rows])
        converged[rows] &= sharp.converged
        return fods, converged

    def _is_faint_fibre(
        self, signals: np.ndarray, noise: np.ndarray, fods: np.ndarray
    ) -> np.ndarray:
        """Single lobes too weak to prove their sharpness. Broadening would only lower them."""
        anisotropic = signals[:, self._inputs.design.shell_count :]
        faint = np.linalg.norm(anisotropic, axis=1) < self._settings.faint * noise
        faint[faint] = peaks_of_block(fods[faint, : -self._isotropic_count], 1)[1] == 1
        return faint

    def _widened(self, coefficients: np.ndarray) -> np.ndarray:
        fods, isotropic = np.split(coefficients, [-self._isotropic_count], axis=1)
        return np.hstack([harmonics.with_degree(fods, self._inputs.fod_lmax), isotropic])
