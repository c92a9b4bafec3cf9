"""How narm-plus turns pooled signals into FODs: one SN-lasso, with λ from the noise."""

from dataclasses import replace

import numpy as np

from narm_cli.estimators.inputs import DEFAULT_TOLERANCE, FitInputs
from narm_cli.estimators.plus.evidence import Evidence
from narm_cli.estimators.plus.lobes import MASS_WEIGHT, LobeProblem
from narm_cli.estimators.plus.settings import Settings
from narm_cli.model import rician
from narm_cli.model.design import Design
from narm_cli.solver.penalty import NeedletScores
from narm_cli.solver.problem import Effort, Problem
from narm_cli.sphere import harmonics

# The share of a signal that the solver's tolerance can leave as anisotropy.
_RIPPLE = 2e-3
# Evening out the sampling raises no direction's weight by more than one over the root of this.
_LEAST_COVERAGE = 0.1
# Under this share of a fibre's anisotropy, noise blurs a voxel's peaks far more than the solver
# does. Its tolerance then widens, by up to this factor.
_WHITE_MATTER, _MOST_TOLERANCE_FACTOR = 0.3, 5
_FLAT_EFFORT = Effort(DEFAULT_TOLERANCE, 2000)
_TISSUES = 2
_ISOTROPIC = [0, -2, -1]


class Deconvolver:
    """Fits rows of signals on the calling thread. Results have the columns of `Design.matrix`.

    Every lobe is spread by the `dispersion`.
    """

    def __init__(
        self, inputs: FitInputs, evidence: Evidence, dispersion: float, settings: Settings
    ) -> None:
        self._inputs, self._floor_rounds = inputs, settings.floor_rounds
        design = inputs.design
        self._analysis, self._synthesis = design.analysis, design.synthesis
        self._metric = _metric(inputs, evidence.precision, settings.b0_weight)
        self._matrix = self._metric @ design.matrix(inputs.fod_lmax)
        self._lobes = LobeProblem(self._matrix, inputs.fod_lmax, dispersion, design.lmax)
        self._flat = Problem(self._matrix[:, _ISOTROPIC], 0, MASS_WEIGHT)
        fibre = self._matrix[:, :6] @ harmonics.basis(np.eye(3)[:1], 2)[0]
        self._of_fibre = np.linalg.norm(fibre[design.bands[1]]) / np.linalg.norm(fibre)
        b0_of_fluid = (design.basis / design.weights[:, None])[inputs.scan.gradients.is_b0][
            0
        ] @ design.tissues[:, -1]
        self._pulsation = float(settings.pulsation * b0_of_fluid)
        # The fainter a scan's fibres are, the likelier it is that a small lobe is noise.
        error = NeedletScores(design).noise_level / np.sqrt(evidence.precision[design.shell_count])
        self._penalty = float(settings.penalty * error / np.cbrt(evidence.contrast))

    def fit(
        self, rows: np.ndarray, signals: np.ndarray, presence: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients for the `signals` of these rows of the scan, and which converged.

        A `presence` under 1 blends the fit with an isotropic one.
        """
        inputs = self._inputs
        signals = self._without_floor(signals, rows) @ self._metric.T
        noise = inputs.sigma[rows] / inputs.s0
        flat = self._flat.solve(signals, self._penalties(rows, noise), _FLAT_EFFORT)
        amounts = np.maximum(flat.coefficients, 0)
        flow = self._pulsation * amounts[:, -1]
        penalties = self._penalties(rows, np.hypot(noise, flow))
        # Anisotropy that the flow of the voxel's CSF could have caused is no sign of a fibre.
        degree2 = np.linalg.norm(signals[:, inputs.design.bands[1]], axis=1)
        presence = presence * np.clip(2 * degree2 / (flow + 1e-12) - 1, 0, 1)
        full = np.zeros((len(rows), self._matrix.shape[1]), np.float32)
        converged, some = flat.converged, presence > 0
        anisotropy = degree2[some] / (np.linalg.norm(signals[some], axis=1) * self._of_fibre)
        tolerance_factor = np.clip(_WHITE_MATTER / (anisotropy + 1e-6), 1, _MOST_TOLERANCE_FACTOR)
        effort = replace(inputs.effort, tolerance=inputs.effort.tolerance * tolerance_factor)
        full[some], converged[some] = self._lobes.solve(signals[some], penalties[some], effort)
        # Where the penalties left next to nothing, the solver's ripples must not pass for peaks.
        lobes = full[:, 1:-_TISSUES]
        explained = np.linalg.norm(lobes @ self._matrix[:, 1:-_TISSUES].T, axis=1)
        lobes[explained < _RIPPLE * np.linalg.norm(signals, axis=1)] = 0
        full *= presence[:, None]
        full[:, _ISOTROPIC] += amounts * (1 - presence[:, None])
        return full, converged

    def _penalties(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        inputs = self._inputs
        if inputs.options.penalty:
            return inputs.options.penalty * inputs.scales[rows] / inputs.s0
        return self._penalty * noise

    def _without_floor(self, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Signals whose Rician means are about `means`."""
        floors = self._inputs.calibration.noise.floors[rows, None] / np.float32(self._inputs.s0)
        signals = means
        for _ in range(self._floor_rounds if floors.all() else 0):
            signals = (
                means - floors * rician.bias(signals @ self._synthesis / floors) @ self._analysis
            )
        return signals


def _metric(inputs: FitInputs, precision: np.ndarray, b0_weight: float) -> np.ndarray:
    """The matrix that weighs a signal's coordinates, with 1 for those of degree 2."""
    design, first = inputs.design, inputs.design.shell_count
    metric = np.diag(
        np.r_[b0_weight, np.ones(first - 1), np.sqrt(precision[first:] / precision[first])]
    )
    if not inputs.scan.gradients.has_shells:
        metric[first:, first:] @= _evening(design)
    return metric.astype(np.float32)


def _evening(design: Design) -> np.ndarray:
    """Weights under which all orientations of a harmonic count alike.

    No FOD of finite degree is as sharp as a fibre. On a q-space grid, which sees some orientations
    better than others, that misfit would tilt the peaks.
    """
    fibres, degrees = design.fibres[design.shell_count :, 1:], harmonics.degrees(design.lmax)[1:]
    power = np.bincount(degrees, np.sum(fibres**2, axis=0))[degrees] / (2 * degrees + 1)
    values, vectors = np.linalg.eigh((fibres / np.maximum(power, 1e-12 * power.max())) @ fibres.T)
    return (vectors * np.sqrt((1 + _LEAST_COVERAGE) / (values + _LEAST_COVERAGE))) @ vectors.T
