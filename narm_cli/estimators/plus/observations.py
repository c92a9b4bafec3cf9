"""The signals that narm-plus deconvolves, in coordinates whose errors are alike and independent."""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.plus.debiasing import debiasing_for
from narm_cli.estimators.plus.fractions import fit_fractions
from narm_cli.estimators.plus.settings import Settings
from narm_cli.estimators.plus.smoothing import Blend
from narm_cli.model import rician
from narm_cli.model.design import Design
from narm_cli.runtime.parallel import for_chunks
from narm_cli.sphere import harmonics


@dataclass(frozen=True, eq=False)
class Observations:
    """The model is `signals` = coefficients @ `matrix`.T + errors, over the response's b=0 signal.

    Attributes:
        signals: Smoothed, without the Rician floor (voxels, coordinates).
        matrix: From the columns of `Design.matrix` to those coordinates.
        noise: Each voxel's standard error, from noise, smoothing and the flow of its CSF.
        isotropic_count: How many of the coordinates, from the first, do not vary with direction.
    """

    signals: np.ndarray
    matrix: np.ndarray
    noise: np.ndarray
    isotropic_count: int


def coordinates(inputs: FitInputs, rows: np.ndarray | None = None) -> np.ndarray:
    """The signals' coordinates in units of their noise, in all voxels or in some `rows`."""
    if rows is None:
        own = inputs.projected(inputs.sigma)
    else:
        own = inputs.scan.signal[rows] / inputs.sigma[rows, None] @ inputs.design.analysis
    own /= _noise_profile(inputs)
    return own


def observed(
    inputs: FitInputs,
    own: np.ndarray,
    blend: Blend,
    settings: Settings,
    rows: np.ndarray | slice = slice(None),
) -> Observations:
    """From the `own` coordinates of the scan's `rows`, which are overwritten, and their `blend`."""
    design, first, profile = inputs.design, inputs.design.shell_count, _noise_profile(inputs)
    debiasing = debiasing_for(own, blend, design.bands, settings.least_prior_variance)
    metric = _metric(inputs, debiasing.precision, *settings.isotropic_weights)
    matrix = metric @ design.matrix(inputs.fod_lmax)
    sigma = inputs.sigma[rows] / np.float32(inputs.s0)
    floors = inputs.calibration.noise.floors[rows, None] / np.float32(inputs.s0)
    analysis, synthesis, fluid = design.analysis, design.synthesis, np.empty_like(sigma)
    # Each round takes off the bias that the last one's signal implies. More amplify the noise.
    rounds = 5 * bool(floors.all())

    def work(some: slice) -> None:
        means = debiasing.of_own * own[some] + debiasing.of_smoothed * blend.signals[some]
        clear = means = means * profile * sigma[some, None]
        for _ in range(rounds):
            clear = means - floors[some] * rician.bias(clear @ synthesis / floors[some]) @ analysis
        own[some] = clear @ metric.T
        # White matter, which one shell cannot tell from the others here, is left out.
        fluid[some] = fit_fractions(own[some, :first], np.zeros(first), matrix[:first, -2:])[:, 2]

    for_chunks(len(own), 2048, work, "removing the noise floor")
    b0_of_fluid = synthesis.T[inputs.scan.gradients.is_b0][0] @ design.tissues[:, -1]
    noise = np.hypot(sigma, np.float32(settings.pulsation * b0_of_fluid) * fluid)
    noise /= np.sqrt(debiasing.precision[first])
    return Observations(own, matrix, noise, first)


def _noise_profile(inputs: FitInputs) -> np.ndarray:
    """Each coordinate's noise level over σ: 1, unless a denoiser has cleared the higher SH
    orders."""
    design, levels = inputs.design, inputs.calibration.noise.levels
    profile = np.ones(design.basis.shape[1], np.float32)
    profile[design.bands[1].stop :] = np.sqrt(levels.order4 / levels.order2)
    return profile


def _metric(inputs: FitInputs, precision: np.ndarray, of_b0: float, of_shells: float) -> np.ndarray:
    """The matrix that weighs a signal's coordinates, with 1 for those of order 2."""
    design, first = inputs.design, inputs.design.shell_count
    metric = np.diag(
        np.r_[of_b0, np.full(first - 1, of_shells), np.sqrt(precision[first:] / precision[first])]
    )
    if not inputs.scan.gradients.has_shells:
        metric[first:, first:] @= _evening(design)
    return metric.astype(np.float32)


def _evening(design: Design) -> np.ndarray:
    """Weights under which all orientations of a harmonic count alike.

    No FOD of finite SH order is as sharp as a fibre. On a q-space grid, which sees some
    orientations better than others, that misfit would tilt the peaks.
    """
    fibres, orders = design.fibres[design.shell_count :, 1:], harmonics.orders(design.lmax)[1:]
    power = np.bincount(orders, np.sum(fibres**2, axis=0))[orders] / (2 * orders + 1)
    values, vectors = np.linalg.eigh((fibres / np.maximum(power, 1e-12 * power.max())) @ fibres.T)
    # No weight grows more than about threefold.
    return (vectors * np.sqrt(1.1 / (values + 0.1))) @ vectors.T
