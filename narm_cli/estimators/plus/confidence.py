"""How sure narm-plus is of its peaks.

The signal that was deconvolved has a known error in each coordinate, which counts the voxel's
departure from its neighbours as well as the noise. That error is carried to the peaks to first
order, and widened by what the scan shows of the model's faults.
"""

from collections.abc import Callable

import numpy as np

from narm_cli.estimators.confidence import Confidence, cone95_of
from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.peaks import find_peaks
from narm_cli.estimators.plus.linearisation import linearise
from narm_cli.model import rician
from narm_cli.model.fod import Fod
from narm_cli.runtime.rows import for_rows
from narm_cli.sphere import grids, harmonics

# These, and the errors' degrees of freedom, were set on the tuning anatomy of the benchmarks.
# A direction's spread, for each radian of linearised error and for a wholly shapeless FOD.
_PER_TILT, _PER_SHAPELESS = 0.65, 0.14
# A denoiser's errors look like fibres, so no residual shows them. They add this share.
_DENOISED = 0.5
# The odds that a peak is real are this factor, times these powers of its cone over 10°, of its
# height over the voxel's largest, and of its fraction.
_ODDS, _CONE_POWER, _HEIGHT_POWER, _FRACTION_POWER = 480, -2.5, 1.4, 0.2

_CHUNK = 1024
_DECAYS = np.geomspace(0.05, 20, 400)


def confidence_in(
    inputs: FitInputs,
    coefficients: np.ndarray,
    signals_of: Callable[[np.ndarray], np.ndarray],
    errors: np.ndarray,
    dispersion: float,
) -> Confidence:
    """The confidence of a fit, whose `coefficients` have the design's columns.

    `signals_of` gives the deconvolved signals of some rows, over the response's b=0 signal.
    `errors` are their coordinates' standard deviations over σ.
    """
    design, count = inputs.design, harmonics.coefficient_count(inputs.fod_lmax)
    peaks = find_peaks(Fod(coefficients[:, :count], inputs.scan.voxels))
    degrees, first = harmonics.degrees(design.lmax), design.shell_count
    lobe = design.fibres * np.exp(-dispersion * degrees * (degrees + 1))
    matrix, telling = design.matrix(inputs.fod_lmax), slice(first, design.bands[:3][-1].stop)
    amounts, tilts = np.zeros((2, *peaks.vectors.shape[:2]), np.float32)
    shapeless, residuals = np.zeros((2, len(amounts)), np.float32)

    def work(rows: np.ndarray) -> None:
        sigma = inputs.sigma[rows, None]
        fitted = coefficients[rows] @ matrix.T * np.maximum(inputs.scales[rows, None], sigma)
        misfit = signals_of(rows) * inputs.s0 - _with_floor(inputs, rows, fitted)
        residuals[rows] = np.sqrt(np.mean((misfit / sigma / errors)[:, telling] ** 2, axis=1))
        white = (fitted / sigma / errors)[:, first:]
        lobes = linearise(peaks.vectors[rows], white, (lobe / errors[:, None])[first:])
        amounts[rows], tilts[rows], shapeless[rows] = lobes.amounts, lobes.tilts, lobes.shapeless

    for_rows(np.flatnonzero(peaks.counts), _CHUNK, work, "measuring confidence")
    fractions = amounts * (inputs.sigma / np.maximum(inputs.scan.b0(), inputs.sigma))[:, None]
    fractions *= _stick_share(inputs, lobe)
    fractions /= np.maximum(fractions.sum(axis=1, keepdims=True), 1)

    tilts *= _excess(residuals, fractions.sum(axis=1))
    tilts *= 1 + _DENOISED * inputs.calibration.noise.denoising.evidence
    heights = np.linalg.norm(peaks.vectors, axis=2)
    spreads = np.hypot(_PER_TILT * tilts, _PER_SHAPELESS * shapeless[:, None])
    spreads[np.isnan(heights)] = fractions[np.isnan(heights)] = np.nan
    odds = _ODDS * (cone95_of(spreads) / 10) ** _CONE_POWER * fractions**_FRACTION_POWER
    odds *= (heights / heights[:, :1]) ** _HEIGHT_POWER
    return Confidence(peaks, spreads, odds / (1 + odds), fractions)


def _with_floor(inputs: FitInputs, rows: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The Rician means of `signals`, in raw units."""
    floors, design = inputs.calibration.noise.floors[rows, None], inputs.design
    if not floors.all():
        return signals
    return signals + floors * rician.bias(signals @ design.synthesis / floors) @ design.analysis


def _excess(residuals: np.ndarray, weights: np.ndarray) -> float:
    """By what factor the usual residual of the scan's fibres is larger than its errors allow."""
    if not weights.any():
        return 1.0
    return max(float(np.exp(np.average(np.log(residuals + 1e-6), weights=weights))), 1.0)


def _stick_share(inputs: FitInputs, lobe: np.ndarray) -> float:
    """The stick's fraction in the ball-and-stick model that best fits a voxel full of one lobe."""
    table, axes = inputs.scan.gradients, grids.icosphere(0)
    weighted = ~table.is_b0
    signal = (inputs.design.synthesis.T @ lobe @ harmonics.basis(axes, inputs.design.lmax).T)[
        weighted
    ]
    b_values = table.b_values[weighted, None]
    exponents = -_DECAYS[:, None, None] * b_values / b_values.mean()
    balls = np.exp(exponents)
    sticks = np.exp(exponents * (table.directions[weighted] @ axes.T) ** 2) - balls
    shares = np.sum(sticks * (signal - balls), axis=(1, 2)) / np.sum(sticks**2, axis=(1, 2))
    shares = np.clip(shares, 0, 1)
    misfits = np.sum((balls + shares[:, None, None] * sticks - signal) ** 2, axis=(1, 2))
    return float(shares[misfits.argmin()])
