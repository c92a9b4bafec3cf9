"""narm-plus: smooth the signals, find each voxel's tissue and dispersion, and deconvolve once."""

import logging

import numpy as np

from narm_cli.estimators.inputs import FitInputs, VoxelFits
from narm_cli.estimators.plus import smoothing
from narm_cli.estimators.plus.confidence import confidence_in
from narm_cli.estimators.plus.deconvolution import Deconvolver
from narm_cli.estimators.plus.dispersion import WIDTHS, dispersion_in
from narm_cli.estimators.plus.observations import coordinates, observed
from narm_cli.estimators.plus.scale import fitted_b0, tell_dark_b0
from narm_cli.estimators.plus.settings import Settings
from narm_cli.estimators.plus.smoothing import Blend
from narm_cli.estimators.plus.tissue_prior import tissue_prior
from narm_cli.runtime.messages import note

log = logging.getLogger("narm")

# An isotropic FOD gets this l=2 term, as a share of its l=0 term. It is too slight to count as a
# peak. Without it all directions tie, and `fod2fixel` and `tcksift2` take seven times as long.
_TIE_BREAK = np.array([3e-5, 2e-5, 1e-4, -4e-5, 5e-5], np.float32)
# Scans without any correction for motion leave residuals of up to about three times their noise.
_ALARMING_EXCESS = 5


def narm_plus(inputs: FitInputs, settings: Settings | None = None) -> VoxelFits:
    """Signals are smoothed in units of their noise, and divided by b=0 last."""
    settings = settings or Settings()
    radii = inputs.options.radii(smoothing.STEPS, smoothing.RATE)
    own = coordinates(inputs)
    blend = smoothing.smooth(inputs, own, radii[-1], settings) if radii else Blend.unsmoothed(own)
    prior = tissue_prior(inputs, own, blend)
    tissues = prior.record()
    log.info(
        "%.0f%% of the voxels look like white matter; the contrast explains %.0f%% of which ones",
        100 * tissues["white"],
        100 * tissues["contrast"],
    )
    data = observed(inputs, own, blend, settings)
    neighbours, importance, shares = blend.neighbours, blend.importance, blend.shares
    del own, blend

    deconvolver = Deconvolver(inputs, data.matrix, settings)
    dispersion = dispersion_in(inputs, data, deconvolver, prior, importance, settings)
    widths, errors = dispersion.widths, dispersion.errors
    penalties = deconvolver.penalties(errors)
    coefficients, converged = deconvolver.fit(data.signals, widths, errors, penalties, prior)
    confidence = None
    if inputs.wants_confidence:
        confidence = confidence_in(inputs, data, deconvolver, dispersion, prior, coefficients)
    scales = np.ones((len(coefficients), 1), np.float32)
    if inputs.options.normalise == "b0":
        tell_dark_b0(inputs, b0 := fitted_b0(inputs, coefficients))
        scales /= b0[:, None]
    coefficients *= scales
    if confidence:
        confidence.peaks.vectors[:] *= scales[:, None]
    # An FOD of zero means that a voxel was not fitted, so one without fibres keeps a trace of l=0.
    coefficients[:, 0] = np.maximum(coefficients[:, 0], 1e-6)
    is_flat = ~coefficients[:, 1:-2].any(axis=1)
    coefficients[is_flat, 1:6] = coefficients[is_flat, :1] * _TIE_BREAK

    def unsmoothed(rows: np.ndarray) -> np.ndarray:
        own = coordinates(inputs, rows)
        alone = observed(inputs, own, Blend.unsmoothed(own), settings, rows)
        given = (widths[rows], errors[rows], penalties[rows], prior.select(rows))
        return (
            Deconvolver(inputs, alone.matrix, settings).fit(alone.signals, *given)[0] * scales[rows]
        )

    excess = float(np.exp(np.average(np.log(dispersion.noise / data.noise), weights=importance)))
    _tell_excess(inputs, excess)
    parameters: dict[str, object] = {
        "radii": [round(radius, 4) for radius in radii],
        "gamma": inputs.options.gamma,
        "pooling_shares": shares,
        "dispersion": round(float(np.average(dispersion.means, weights=importance)), 4),
        "dispersion_prior": dispersion.prior.round(3).tolist(),
        "dispersion_widths": WIDTHS.tolist(),
        "tissue_prior": tissues,
        "residual_over_noise": round(excess, 2),
        "continuation": 0,  # Scripts may read it, since narm 0.2.0 had such a step.
    }
    degrees = np.where(prior.shares > 0, dispersion.degrees, 0)
    return VoxelFits(
        coefficients, converged, neighbours, parameters, unsmoothed, confidence, degrees
    )


def _tell_excess(inputs: FitInputs, excess: float) -> None:
    """Say by how much the residuals exceed the noise, and warn if that is very much."""
    measured = (
        f"{inputs.scan.name}: near fibres the fits leave a residual of {excess:.1f} times the "
        f"noise level (median σ {np.median(inputs.sigma):.3g})."
    )
    if excess >= _ALARMING_EXCESS:
        causes = [
            *["--sigma is too low"] * (inputs.options.sigma is not None),
            "the response or the gradient table is not this scan's",
            "motion and eddy currents were not corrected",
            *["preprocessing hid the noise, so give the raw scan's level as --sigma"]
            * (inputs.options.sigma is None),
        ]
        log.warning(
            "%s The FODs are less accurate than they could be. The likely causes, in order: %s.",
            measured,
            "; ".join(causes),
        )
    elif round(excess) > 1:
        note("%s narm-plus allows for that, with broader and fewer lobes.", measured)
