"""narm-plus: pool the signals, find each voxel's dispersion, and deconvolve once."""

import numpy as np

from narm_cli.estimators.inputs import FitInputs, VoxelFits
from narm_cli.estimators.plus import pooling
from narm_cli.estimators.plus.confidence import confidence_in
from narm_cli.estimators.plus.deconvolution import Deconvolver
from narm_cli.estimators.plus.dispersion import dispersion_in
from narm_cli.estimators.plus.observations import coordinates, observed
from narm_cli.estimators.plus.pooling import Blend
from narm_cli.estimators.plus.presence import presence_in
from narm_cli.estimators.plus.settings import Settings
from narm_cli.runtime.messages import note

# An isotropic FOD gets this l=2 term, as a share of its l=0 term. It is too slight to count as a
# peak. Without it all directions tie, and `fod2fixel` and `tcksift2` take seven times as long.
_TIE_BREAK = np.float32([3e-5, 2e-5, 1e-4, -4e-5, 5e-5])


def narm_plus(inputs: FitInputs, settings: Settings | None = None) -> VoxelFits:
    """Signals are pooled in units of their noise, and divided by b=0 last."""
    settings = settings or Settings()
    radii = inputs.options.radii(pooling.STEPS, pooling.RATE)
    own = coordinates(inputs)
    blend = pooling.pool(inputs, own, radii[-1], settings) if radii else Blend.unpooled(own)
    presence = presence_in(blend.signals[:, inputs.design.bands[1]], blend.noise_left)
    data = observed(inputs, own, blend, settings)
    neighbours, importance, shares = blend.neighbours, blend.importance, blend.shares
    del own, blend

    deconvolver = Deconvolver(inputs, data.matrix, settings)
    dispersion = dispersion_in(inputs, data, deconvolver, presence.shares, importance, settings)
    widths, penalties = dispersion.widths, deconvolver.penalties(dispersion.errors)
    coefficients, converged = deconvolver.fit(data.signals, widths, penalties, presence.shares)
    confidence = None
    if inputs.wants_confidence:
        confidence = confidence_in(inputs, data, deconvolver, dispersion, presence, coefficients)
    # In a voxel that is all noise, b=0 may be next to nothing.
    scales = np.float32(inputs.s0) / np.maximum(inputs.scales, inputs.sigma)[:, None]
    coefficients *= scales
    if confidence:
        confidence.peaks.vectors[:] *= scales[:, None]
    # An FOD of zero means that a voxel was not fitted, so one without fibres keeps a trace of mass.
    coefficients[:, 0] = np.maximum(coefficients[:, 0], 1e-6)
    is_flat = ~coefficients[:, 1:-2].any(axis=1)
    coefficients[is_flat, 1:6] = coefficients[is_flat, :1] * _TIE_BREAK

    def unsmoothed(rows: np.ndarray) -> np.ndarray:
        own = coordinates(inputs, rows)
        alone = observed(inputs, own, Blend.unpooled(own), settings, rows)
        given = (widths[rows], penalties[rows], presence.shares[rows])
        return (
            Deconvolver(inputs, alone.matrix, settings).fit(alone.signals, *given)[0] * scales[rows]
        )

    excess = float(np.exp(np.average(np.log(dispersion.noise / data.noise), weights=importance)))
    if round(excess) > 1:
        note(
            "%s: near fibres the fits leave %.1f times the noise, as with motion or eddy currents. "
            "narm-plus allows for that, with broader and fewer lobes.",
            inputs.scan.name,
            excess,
        )
    parameters: dict[str, object] = {
        "radii": [round(radius, 4) for radius in radii],
        "gamma": inputs.options.gamma,
        "pooling_shares": shares,
        "dispersion": round(float(np.average(widths, weights=importance)), 4),
        "dispersion_prior": dispersion.prior.round(3).tolist(),
        "residual_over_noise": round(excess, 2),
        "continuation": 0,  # Scripts may read it, since narm 0.2.0 had such a step.
    }
    degrees = np.where(presence.shares > 0, dispersion.degrees, 0)
    return VoxelFits(
        coefficients, converged, neighbours, parameters, unsmoothed, confidence, degrees
    )
