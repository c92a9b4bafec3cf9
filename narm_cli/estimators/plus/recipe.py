"""narm-plus: pool the signals as the scan's own evidence suggests, then deconvolve once."""

import numpy as np

from narm_cli.estimators.inputs import FitInputs, VoxelFits
from narm_cli.estimators.plus import pooling
from narm_cli.estimators.plus.confidence import confidence_in
from narm_cli.estimators.plus.deconvolution import Deconvolver
from narm_cli.estimators.plus.dispersion import dispersion
from narm_cli.estimators.plus.evidence import evidence_in
from narm_cli.estimators.plus.pooling import Blend
from narm_cli.estimators.plus.presence import fibre_presence
from narm_cli.estimators.plus.settings import Settings
from narm_cli.runtime.rows import for_rows
from narm_cli.smoothing.plus.continuation import continue_fibres

_CHUNK = 1024
# An FOD of zero means that a voxel was not fitted, so one without fibres keeps a trace of mass.
_LEAST_MASS = 1e-6
# From this dispersion on, a scan's fibres count wholly as fans.
_REAL_SPREAD = 0.015


def narm_plus(inputs: FitInputs, settings: Settings | None = None) -> VoxelFits:
    """Signals are pooled in units of their noise, and divided by b=0 last."""
    denoised = inputs.calibration.noise.denoising.evidence
    settings = (settings or Settings()).after_denoising(denoised)
    radii = inputs.options.radii(pooling.STEPS, pooling.RATE)
    signals = inputs.projected(inputs.sigma) / _noise_profile(inputs)
    blend = pooling.pool(inputs, signals, radii[-1], settings) if radii else Blend.unpooled(signals)
    spread = (
        dispersion(inputs.calibration, inputs.design, blend.signals) if settings.disperse else 0
    )
    fit = _VoxelFitter(inputs, signals, blend, spread, settings)
    coefficients = np.empty(
        (len(signals), inputs.design.matrix(inputs.fod_lmax).shape[1]), np.float32
    )
    converged = np.empty(len(signals), bool)

    def work(rows: np.ndarray) -> None:
        coefficients[rows], converged[rows] = fit(rows)

    def unsmoothed(rows: np.ndarray) -> np.ndarray:
        return _VoxelFitter(inputs, signals, Blend.unpooled(signals), spread, settings)(rows)[0]

    for_rows(np.arange(len(signals)), _CHUNK, work, "fitting FODs")
    borrowed = 1 - float(blend.own_weights[inputs.design.bands[:3][-1].start])
    # In fans, and after a denoiser, lobes err in ways that pooling the signal cannot see.
    share = settings.continuation * max(_fanning(spread), denoised) * borrowed
    continue_fibres(coefficients[:, :-2], inputs.scan.voxels, share)
    parameters: dict[str, object] = {
        "radii": [round(radius, 4) for radius in radii],
        "gamma": inputs.options.gamma,
        "pooling_shares": blend.shares,
        "dispersion": round(spread, 4),
        "continuation": round(share, 3),
    }
    confidence = None
    if inputs.wants_confidence:
        confidence = confidence_in(inputs, coefficients, fit.signals, fit.errors(), spread)
    return VoxelFits(coefficients, converged, blend.neighbours, parameters, unsmoothed, confidence)


class _VoxelFitter:
    """From row numbers to their coefficients, and which of them converged."""

    def __init__(
        self,
        inputs: FitInputs,
        signals: np.ndarray,
        blend: Blend,
        spread: float,
        settings: Settings,
    ) -> None:
        bands = inputs.design.bands
        self._inputs, self._own, self._pooled = inputs, signals, blend.signals
        self._evidence = evidence_in(signals, blend, bands, settings)
        self._deconvolver = Deconvolver(inputs, self._evidence, spread, settings)
        noise_variance = settings.variance_inflation * blend.noise_left
        self._presence = fibre_presence(
            blend.signals[:, bands[1]], noise_variance, _fanning(spread)
        )

    def signals(self, rows: np.ndarray) -> np.ndarray:
        """What is deconvolved, over the response's b=0 signal."""
        inputs, evidence = self._inputs, self._evidence
        signals = evidence.of_own * self._own[rows] + evidence.of_pooled * self._pooled[rows]
        signals *= _noise_profile(inputs) * (inputs.sigma[rows, None] / np.float32(inputs.s0))
        return signals

    def errors(self) -> np.ndarray:
        """The standard deviation of each coordinate of those signals, over σ."""
        return _noise_profile(self._inputs) / np.sqrt(self._evidence.precision)

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs, signals = self._inputs, self.signals(rows)
        coefficients, converged = self._deconvolver.fit(rows, signals, self._presence[rows])
        # In a voxel that is all noise, b=0 may be next to nothing.
        scales = np.float32(inputs.s0) / np.maximum(inputs.scales[rows], inputs.sigma[rows])
        coefficients *= scales[:, None]
        coefficients[:, 0] = np.maximum(coefficients[:, 0], _LEAST_MASS)
        return coefficients, converged


def _fanning(spread: float) -> float:
    """From 0 for the sharp fibres of a phantom to 1 for the fans of a brain."""
    return min(spread / _REAL_SPREAD, 1)


def _noise_profile(inputs: FitInputs) -> np.ndarray:
    """Each coordinate's noise level over σ: 1, unless a denoiser has cleared the higher degrees."""
    design, denoising = inputs.design, inputs.calibration.noise.denoising
    profile = np.full(
        design.basis.shape[1], np.sqrt(denoising.degree4 / denoising.degree2), np.float32
    )
    profile[: design.bands[1].stop] = 1
    return profile
